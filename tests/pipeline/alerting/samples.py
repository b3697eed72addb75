"""Events and alerts without a pipeline."""

from str_pipeline.alerting.ledger import Alert


def event(name="orders", observed=0.0, expected=100.0, **more):
    day = "2024-05-19T02:00:00"
    return {
        "unique_id": name,
        "event_id": f"{name}-0123456789",
        "start": day,
        "end": day,
        "direction": "down" if observed is None or observed < expected else "up",
        "score": 5.0,
        "kind": "spike",
        "rows": 1,
        "observed": observed,
        "expected": expected,
        "expected_lower": expected - 0.05 * abs(expected),
        "expected_upper": expected + 0.05 * abs(expected),
        "state": "open",
    } | more


def alert(name="orders", observed=0.0, expected=100.0, change="opened", keys=None, page=1, **more):
    found = event(name, observed, expected, **more)
    return Alert(f"{name}-{change}", event=found, change=change, keys=keys or {}, page=page)
