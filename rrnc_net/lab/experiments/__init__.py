"""The experiments behind `rrnc simulate`: the paper's four theorems, and the security bound."""
