"""The metrics, as Prometheus's own tool judges them."""

from lab import ADMIN, Lab, listener, station, tool


def check_promtool_accepts_the_metrics_before_and_after_requests(lab: Lab) -> None:
    name = "name = 'say \"\\n\" プレス'\n"
    copy = f"[[copy]]\n{name}from = '1/1:D0'\nto = '1/1:D1'\ncount = 1\nevery = '1h'\n"
    stations = station("1/1", f"{name}protocol = 'sim'") + station("1/2", f"address = '{lab.dead_address()}'")
    relay = lab.relay(name + listener("mc") + listener("mc", "transport = 'udp'") + ADMIN + stations + copy)
    assert tool("promtool", "check", "metrics", given=relay.get("metrics")) == ""

    client = lab.connect(relay.status()["listeners"][0]["address"])
    assert [client.read(each) for each in ("1/1", "1/2", "9/9")] == [0, 0xC082, 0xC080]
    metrics = relay.get("metrics")
    assert 'melrelay_requests_total{station="1/2",outcome="link_failed"} 1\n' in metrics
    assert tool("promtool", "check", "metrics", given=metrics) == ""
