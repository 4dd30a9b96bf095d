from itertools import islice, pairwise

import cantools
import numpy as np

from edgevs.simulator import bus, car


def test_a_parked_car_stands_and_its_rotor_cools_towards_the_air():
    drives = list(islice(car.drives_with_parking(0, 120), 12))
    kept = {}
    for (second, before), (next_second, after) in pairwise(drives):
        assert not before["speed"][-40:].any() and not after["speed"][:40].any()
        air = after["ambient"][0]
        kept[next_second - second - 120] = (after["rotor"][0] - air) / (before["rotor"][-1] - air)
    assert kept[min(kept)] > 0.9 and kept[max(kept)] < 0.1


def test_the_gearbox_uses_every_gear_of_its_value_table():
    vehicle = car.Vehicle(has_gearbox=True)
    database = cantools.database.load_string(bus.dbc_text(bus.messages_of(vehicle)))
    names = database.get_message_by_name("Gearbox").get_signal_by_name("Gear").choices
    quantities = next(car.drives_with_parking(1, 300, vehicle))[1]
    assert [str(names[gear]) for gear in np.unique(quantities["gear"])] == ["Neutral", "First", "Second", "Third"]
    ratios = [np.median((quantities["rpm"] / quantities["speed"].clip(1))[quantities["gear"] == n]) for n in (1, 2, 3)]
    assert ratios[0] > 1.4 * ratios[1] > 2 * ratios[2]
