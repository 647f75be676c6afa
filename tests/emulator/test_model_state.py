import numpy as np

from distgp.emulator.storage import read_model, write_model
from distgp.io.location import Location
from distgp.methods.protocol import ModelState
from distgp.store.arrays import ZarrArrayStore


def test_a_model_can_hold_other_models(emu, tmp_path):
    model = emu._state.models[0]
    inner = ModelState({}, {}, None, [model.state()])
    outer = ModelState(
        {"kind": "average"}, {"weights": np.array([0.3, 0.7])}, None, [inner, model.state()]
    )
    group = ZarrArrayStore(Location.of(tmp_path))
    state = read_model(write_model(outer, group), group, whole=False)
    assert state.arrays["weights"].tolist() == [0.3, 0.7]
    x = np.random.default_rng(0).random((20, 3))
    for member in state.members[1], state.members[0].members[0]:
        np.testing.assert_array_equal(
            emu._state.method.restore(member).predict(x), model.predict(x)
        )
