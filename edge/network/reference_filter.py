"""The C filter on the references' undifferenced phase: who is in it, and what it gives each monitor."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from edge._native import dtype_of, ffi, lib
from edge.formats.rinex.navigation import Klobuchar
from edge.gnss.coordinates import Floats, Vector
from edge.gnss.records import OBSERVATION, Epoch
from edge.network.congruence import Displacements
from edge.network.frame import VirtualAntenna
from edge.network.inputs import site_at
from edge.solve.checkpoint import pack, unpack
from edge.solve.orbits import OrbitStore

_HEAD_START_DEG = 2.0  # below the mask, so that a rising satellite is fixed before a monitor needs it
_LEAST_M = 2e-4  # of a sigma, as in the baseline's filter
_FEWEST_FIXED, _LEAST_FIXED_SHARE = 4, 0.6
_PROVING_S, _FAILING_S, _LONGEST_STEP_S = 300.0, 120.0, 60.0


class VirtualReference:
    """How one monitor's virtual reference station draws on the real ones.

    What must outlast a checkpoint is in `blend`.
    """

    def __init__(self, place_m: Vector, blend: VirtualAntenna) -> None:
        self.drawn: tuple[str, ...] = ()
        self.blend, self.struct = blend, ffi.new("pw_net_view *", {"offsets_m": blend.offsets_m})
        self.site, self.home = site_at(place_m), site_at(blend.home_m)

    def forget(self) -> None:
        self.restore([(), [0] * lib.PW_MAX_REFERENCES, [0] * lib.PW_MAX_REFERENCES, 0])

    def state(self) -> list[Any]:
        return [self.drawn, list(self.struct.weights), list(self.struct.zenith_weights), self.struct.zenith_offset_m]

    def restore(self, state: list[Any]) -> None:
        self.drawn = tuple(state[0])
        self.struct.weights, self.struct.zenith_weights, self.struct.zenith_offset_m = state[1:]


class ReferenceFilter:
    """One Kalman filter over all references, from which each monitor's virtual epochs are predicted."""

    def __init__(self, orbits: OrbitStore, mask_deg: float) -> None:
        self.slots: dict[str, int] = {}
        self.steady: set[str] = set()  # those whose integers hold, and which a monitor may draw on
        self._lasted_s: dict[str, float] = {}  # for which each has looked otherwise
        self._orbits = orbits
        self._sin_mask = math.sin(math.radians(max(mask_deg - _HEAD_START_DEG, 3)))
        self._net, self._work = ffi.new("pw_network *"), ffi.new("pw_net_workspace *")
        self._rows = np.zeros(lib.PW_NET_SIGNALS, OBSERVATION)

    def set_ionosphere(self, model: Klobuchar) -> None:
        self._net.klobuchar = model.alpha, model.beta

    def clear(self) -> None:
        self._net = ffi.new("pw_network *", {"klobuchar": self._net.klobuchar})
        self.slots, self.steady, self._lasted_s = {}, set(), {}

    def join(self, name: str, antenna_m: Vector) -> None:
        self.slots[name] = slot = min(set(range(lib.PW_MAX_REFERENCES)) - set(self.slots.values()))
        lib.pw_network_join(self._net, slot, site_at(antenna_m))

    def leave(self, name: str) -> None:
        """Take a reference out. No virtual reference may draw on it any more."""
        lib.pw_network_leave(self._net, self.slots.pop(name))
        self.steady.discard(name)
        self._lasted_s.pop(name, None)

    def step(self, time_ns: int, epochs: Mapping[str, Epoch], antennas_m: Mapping[str, Vector]) -> bool:
        """Take one tick's epochs. False if the filter has broken down."""
        table, buffers = ffi.new("pw_epoch[]", lib.PW_MAX_REFERENCES), []
        for name, slot in self.slots.items():
            if epoch := epochs.get(name):
                buffers.append(ffi.from_buffer("pw_observation[]", epoch.observations))
                table[slot] = epoch.time_ns, len(buffers[-1]), buffers[-1]
                self._net.references[slot].site = lib.pw_site_at(list(antennas_m[name]))
        step_s = min((time_ns - self._net.time_ns) / 1e9, _LONGEST_STEP_S)
        if not lib.pw_network_step(self._net, self._work, self._orbits.sky, time_ns, table, self._sin_mask):
            return False
        for name in self.slots:
            self._review(name, step_s)
        return True

    def _review(self, name: str, step_s: float) -> None:
        own, references = self._net.references[self.slots[name]], self._net.references
        if not own.heard and own.silent_s < _LONGEST_STEP_S:  # it may just be slower than the others
            return
        is_witnessed = any(references[self.slots[other]].heard for other in self.steady - {name})
        holds = own.fixed >= max(_FEWEST_FIXED, _LEAST_FIXED_SHARE * own.heard)
        if name in self.steady:
            is_changing, needed_s = is_witnessed and not holds, _FAILING_S
        elif is_witnessed:
            is_changing, needed_s = holds, _PROVING_S
        else:  # heard alone it has no ambiguities, which proves nothing of a newcomer
            is_changing, needed_s = holds and (own.anchored or not self.steady), _LONGEST_STEP_S * bool(self.steady)
        self._lasted_s[name] = self._lasted_s.get(name, 0.0) + step_s if is_changing else 0.0
        if is_changing and self._lasted_s[name] >= needed_s:
            self.steady ^= {name}
            self._lasted_s[name] = 0.0
            lib.pw_network_anchor(self._net, self.slots[name])

    def satellites(self, name: str) -> int:
        return int(self._net.references[self.slots[name]].satellites) if name in self.slots else 0

    def displacements(self, names: Sequence[str]) -> Displacements:
        moved_m, covariance_m2 = np.zeros(lib.PW_NET_AXES), np.zeros((lib.PW_NET_AXES, lib.PW_NET_AXES))
        matrix = ffi.from_buffer(f"double[][{lib.PW_NET_AXES}]", covariance_m2)
        lib.pw_network_displacements(self._net, ffi.from_buffer("double[]", moved_m), matrix)
        axes = [3 * self.slots[name] + axis for name in names for axis in range(3)]
        return Displacements(names, moved_m[axes], covariance_m2[axes][:, axes] + _LEAST_M**2 * np.eye(len(axes)))

    def weigh(self, view: VirtualReference, names: Sequence[str], origin: str | None = None) -> None:
        """Have a virtual reference draw on these.

        The first weights that it is ever given are the shares of its antenna, which is then placed from the origin.
        """
        if names and set(names) != set(view.drawn):
            trusted = {self.slots[name] for name in names}
            flags = [slot in trusted for slot in range(lib.PW_MAX_REFERENCES)]
            lib.pw_network_weigh(self._net, flags, view.site, view.struct)
            view.drawn = tuple(names)
            if not view.blend.shares:
                view.blend.shares = {name: self.weight(view, name) for name in names}
                if origin and origin in names:
                    self._place_from(origin, view)

    def _place_from(self, origin: str, view: VirtualReference) -> None:
        """Take out the errors of the markers, which come of a baseline's first minutes and may be centimetres.

        It is done once only, since a later correction would show as a movement of the monitor.
        """
        errors_m = sum(share * self._marker_error_m(name) for name, share in view.blend.shares.items())
        view.struct.offsets_m[0:3] = list(self._marker_error_m(origin) - errors_m)
        view.blend.offsets_m = list(view.struct.offsets_m)

    def _marker_error_m(self, name: str) -> Floats:
        states = self._net.references[self.slots[name]].states
        return np.array([self._net.kalman.estimate[states[lib.PW_NET_ANCHOR + axis]] for axis in range(3)])

    def weight(self, view: VirtualReference, name: str) -> float:
        return float(view.struct.weights[self.slots[name]]) if name in view.drawn else 0.0

    def withdraw(self, name: str, views: Iterable[VirtualReference]) -> None:
        """Before a reference leaves, pass its share in each virtual antenna to the others, once they are drawn on."""
        for view in (view for view in views if view.drawn and name in view.blend.shares and name in self.slots):
            lib.pw_network_let_go(self._net, self.slots[name], self._shared(view))
            view.blend.shares |= {each: view.struct.shares[slot] for each, slot in self.slots.items()}
            view.blend.offsets_m = list(view.struct.offsets_m)
            del view.blend.shares[name]

    def virtual(self, view: VirtualReference) -> Epoch | None:
        """The epoch that a receiver at the virtual reference would have measured."""
        rows = ffi.from_buffer("pw_observation[]", self._rows)
        count = lib.pw_network_virtual(self._net, self._shared(view), view.site, view.home, rows)
        return Epoch(self._net.time_ns, self._rows[:count].copy()) if count else None

    def _shared(self, view: VirtualReference) -> Any:
        """One that is not anchored has no estimate of its antenna, which is then taken to be as surveyed."""
        shares = [0.0] * lib.PW_MAX_REFERENCES
        for name, slot in self.slots.items():
            shares[slot] = view.blend.shares.get(name, 0.0)
        view.struct.shares = shares
        return view.struct

    def checkpoint(self, more: dict[str, Any]) -> bytes:
        own = {"slots": self.slots, "steady": sorted(self.steady), "lasted_s": self._lasted_s}
        return pack(own | more, self._struct())

    def restore(self, checkpoint: bytes) -> dict[str, Any]:
        state = unpack(checkpoint, self._struct())
        self.slots, self.steady, self._lasted_s = state["slots"], set(state["steady"]), state["lasted_s"]
        return state

    def _struct(self) -> Any:
        return np.frombuffer(ffi.buffer(self._net), dtype_of("pw_network"))
