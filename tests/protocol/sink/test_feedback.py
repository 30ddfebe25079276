"""The stage size that a sink asks for."""

from rrnc_net.protocol.sink.feedback import Feedback


def test_a_long_path_that_was_only_late_at_the_start_does_not_enlarge_stages():
    feedback = Feedback(64)
    for generation in range(2):
        feedback.fell_short(generation, 64, 16, 0)
    assert feedback.stage_size == 256
    for generation in range(2):
        feedback.late(generation)
    assert feedback.stage_size == 64


def test_later_shortfalls_stand_although_a_liar_trickles_the_rest():
    feedback = Feedback(64)
    for generation in range(10, 15):
        feedback.fell_short(generation, 64, 32, 0)
        feedback.late(generation)
    assert feedback.stage_size == 128


def test_stages_shrink_again_once_no_packet_is_redundant():
    feedback = Feedback(64)
    for generation in range(5):
        feedback.fell_short(generation, 64, 32, 32)
    assert feedback.stage_size == 128
    for generation in range(5, 200):
        feedback.sufficed(generation, feedback.stage_size, feedback.stage_size)
    assert feedback.stage_size < 68
