from rrnc_net.daemon.loglimit import LogLimiter


def test_a_key_is_allowed_once_in_each_period():
    clock = iter([0, 1, 9.9, 10, 10.5, 11])
    limiter = LogLimiter(10, clock=clock.__next__)
    assert [limiter.allow(key) for key in "abaabb"] == [True, True, False, True, False, True]


def test_invented_keys_buy_no_more_lines():
    clock = iter(tick / 100 for tick in range(3000))
    limiter = LogLimiter(10, keys=4, clock=clock.__next__)
    assert sum(limiter.allow(key) for key in range(3000)) == 12
