"""The wire format and the state machines. They are told the time and do no I/O."""
