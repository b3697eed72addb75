"""Groups the alerts that have a common cause."""

from collections import defaultdict
from collections.abc import Sequence

from str_pipeline.alerting.ledger import Alert
from str_pipeline.alerting.wording import deviation, topic

FEWEST_SERIES_IN_FAULT = 5


def faults(alerts: Sequence[Alert]) -> list[list[Alert]]:
    """Group the alerts, keeping their order. Most groups hold one alert.

    Alerts form a group if one run found the same change in many series, in the same direction and at
    overlapping times. Within a group, the largest deviation comes first. An alert with a breakdown is a whole
    incident already.
    """
    alike = defaultdict(list)
    for alert in alerts:
        if alert.event and not alert.breakdown:
            alike[alert.run, "page" if alert.pages else topic(alert), alert.event["direction"]].append(alert)
    groups = [[alert] for alert in alerts if not alert.event or alert.breakdown]
    for cluster in (cluster for similar in alike.values() for cluster in _overlapping(similar)):
        if len({alert.unique_id for alert in cluster}) >= FEWEST_SERIES_IN_FAULT:
            groups.append(sorted(cluster, key=lambda alert: deviation(alert.event), reverse=True))
        else:
            groups += [[alert] for alert in cluster]
    place = {id(alert): number for number, alert in enumerate(alerts)}
    return sorted(groups, key=lambda group: min(place[id(alert)] for alert in group))


def _overlapping(alerts: list[Alert]) -> list[list[Alert]]:
    clusters: list[list[Alert]] = []
    end = None
    for alert in sorted(alerts, key=lambda alert: alert.event["start"]):
        if end is None or alert.event["start"] > end:
            clusters.append([])
            end = alert.event["end"]
        clusters[-1].append(alert)
        end = max(end, alert.event["end"])
    return clusters
