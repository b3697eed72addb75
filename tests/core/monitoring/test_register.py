"""How events keep their ids, within a monitor and from one monitor to the next."""

from str_core.monitoring.events import Event, Sighting
from str_core.monitoring.register import Register


def event(start, end, direction="up", observed=5.0):
    return Event(
        float(start), float(end), float(start), direction, 2.0, "sustained", end - start + 1, observed, 0.0
    )


def revised(register, *spans, first_row=0.0):
    register.revise([Sighting(event(*span), span[1] == 99) for span in spans], first_row, -1.0)
    return listed(register)


def listed(register):
    return {
        name: (*one.event[:2], one.state)
        for name, one in register.entries.items()
        if one.state != "withdrawn"
    }


def test_an_id_survives_moving_edges_and_goes_to_the_first_half_of_a_split():
    register = Register(0.0)
    [name] = revised(register, (90, 99))
    assert revised(register, (88, 92), (97, 99))[name] == (88, 92, "resolved")
    assert len(register.entries) == 2


def test_an_id_is_not_passed_to_the_other_side_or_used_again():
    register = Register(0.0)
    names = [*revised(register, (10, 12)), *revised(register, (10, 12, "down")), *revised(register, (10, 12))]
    assert len(set(names)) == 3


def test_series_with_the_same_event_have_different_ids():
    assert (
        revised(Register(0.0, {}, "a"), (10, 12)).keys() != revised(Register(0.0, {}, "b"), (10, 12)).keys()
    )


def test_an_event_whose_first_rows_are_forgotten_keeps_its_start_and_its_worst_row():
    register = Register(0.0)
    [name] = revised(register, (10, 60, "up", 9.0))
    assert revised(register, (50, 99, "up", 3.0), first_row=50.0) == {name: (10, 99, "open")}
    assert register.entries[name].event.observed == 9


def test_another_monitor_takes_over_the_open_event_and_leaves_the_others_listed():
    register = Register(0.0)
    before = revised(register, (10, 12), (40, 41), (90, 99))
    register = Register.from_plain(register.to_plain())
    register.restart(listed_from=90.0)
    assert revised(register, (20, 21), (90, 99)) == before
    register.recall([event(9, 13), event(60, 60), event(92, 95)], is_gone=lambda known: known.start == 40)
    after = listed(register)
    assert sorted(after.values()) == [(9, 13, "resolved"), (60, 60, "resolved"), (90, 99, "open")]
    assert len(after.keys() & before.keys()) == 2
