"""Units: the elements that supply power, each under one kind of primary control."""

from __future__ import annotations

import enum
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from gridstep_core.errors import InputError, suggest
from gridstep_core.fields import Floats, outlet, param
from plant.network.availability import Energy
from plant.network.control_modes import AC_CONTROLS, DC_CONTROLS
from plant.network.control_modes import Control as Control
from plant.network.element import AUTO, Element, Pole, System, setting

if TYPE_CHECKING:
    from plant.network.model import Network

DC_CAPACITOR_S = 20e-3  # a default DC capacitance, times the rated impedance
HARMONIC_ORDERS = 51
WAVEFORM_KEYS = ("magnitude", "phase", "harmonics")
MODULATOR_KEYS = ("bridge", "modulation", "dc_voltage", "switching_frequency", "dead_time")
MODULATOR_SIGNALS = ("duty", "duty_abc", "blocked", "v_bridge", "v_bridge_abc", "i_bridge_samples", "v_samples")
FILTER_KEYS = ("filter_inductance", "filter_resistance", "filter_capacitance")
BRIDGE_COMMANDS = ("e", "e_abc", "duty", "duty_abc")


class Bridge(enum.IntEnum):
    AVERAGED = 0
    SWITCHED = 1


class Modulation(enum.IntEnum):
    SINE = 0
    SPACE_VECTOR = 1


class Connection(enum.IntEnum):
    """A single-phase unit's value is the index of its phase."""

    ABC = 3
    A = 0
    B = 1
    C = 2


class Unit(Element):
    energy: ClassVar[Energy] = Energy.FUEL
    weather: ClassVar[str] = ""  # the field that limits its power, if any
    is_ac = True  # set when the network is completed
    ac_controls: ClassVar[tuple[Control, ...]] = AC_CONTROLS
    dc_controls: ClassVar[tuple[Control, ...]] = DC_CONTROLS
    control_aliases: ClassVar[Mapping[str, Control]] = {}
    ac_only: ClassVar[tuple[str, ...]] = (
        *("q_min", "q_max", "q_set", "f_set", "f_shift", "f_droop", "q_droop", "angle", "q", "frequency"),
        *("virtual_resistance", "virtual_inductance", "v_abc", "i_abc", "i_bridge_abc", "e_abc"),
        *("wires", "phases", "modulation", "duty_abc", "v_bridge_abc"),
    )
    dc_only = ("i_set", "droop", "p_droop", "i_bridge", "e", "duty", "v_bridge")
    circuit_only = ("v_abc", "i_abc", "i_bridge_abc", "e_abc", "i_bridge", "e")
    model_fields: ClassVar[tuple[str, ...]] = (*MODULATOR_KEYS, *MODULATOR_SIGNALS)

    control: Control = param("", "Mode of its primary control", default=Control.POWER)
    pole: Pole = param("", "Its place on a bipolar bus: one pole and the neutral, or both poles", default=Pole.POSITIVE)
    wires: int = param("", "4 joins its star point to the neutral; 3 lets it float", default=4, ge=3, le=4)
    phases: Connection = param("", "One letter makes it a single-phase unit, to the neutral", default=Connection.ABC)
    online: bool = setting("", "The unit is connected; false trips it", default=True)
    rating: float = param("W", "Rated power, apparent on AC; by default from p_max", default=AUTO, gt=0)
    p_min: float = setting("W", "Lower limit of power; by default 0, or -rating if it can absorb", default=AUTO)
    p_max: float = setting("W", "Upper limit of power; by default the rating", default=AUTO)
    q_min: float = param("var", "Lower limit of reactive power; by default -rating", default=AUTO)
    q_max: float = param("var", "Upper limit of reactive power; by default the rating", default=AUTO)
    current_limit: float = param("A", "Current limit, rms on AC; by default 1.5 times rated", default=AUTO, gt=0)

    p_set: float = setting("W", "Power set-point; by default 0, or all that sun or wind give", default=AUTO)
    q_set: float = setting("var", "Reactive power set-point", default=0.0)
    i_set: float = setting("A", "Current set-point", default=0.0)
    v_set: float = setting("V", "Voltage set-point; under droop, the voltage at the other set-points", default=AUTO)
    f_set: float = setting("Hz", "Frequency set-point; under droop, the frequency at p_set", default=AUTO, gt=0)
    v_shift: float = setting("V", "Correction that a supervisor adds to v_set", default=0.0)
    f_shift: float = setting("Hz", "Correction that a supervisor adds to f_set", default=0.0)
    angle: float = param("rad", "Voltage angle of a unit that holds the frequency", default=0.0)
    droop: float = param("ohm", "Slope of the V-I droop", default=AUTO, ge=0)
    p_droop: float = param("V/W", "Slope of the P-V droop", default=0.0, ge=0)
    f_droop: float = param("Hz/W", "Slope of the P-f droop", default=AUTO, gt=0)
    q_droop: float = param("V/var", "Slope of the Q-V droop", default=AUTO, ge=0)
    virtual_resistance: float = param("ohm", "Output resistance that AC droop control emulates", default=0.0, ge=0)
    virtual_inductance: float = param("H", "Output inductance that AC droop control emulates", default=0.0, ge=0)

    cost_fixed: float = param("$/s", "c in the running cost a p^2 + b p + c", default=0.0)
    cost_linear: float = setting("$/J", "b in the running cost a p^2 + b p + c", default=0.0)
    cost_quadratic: float = param("$/J/W", "a in the running cost a p^2 + b p + c", default=0.0, ge=0)

    filter_inductance: float = param(
        "H", "Inductor between bridge and bus; by default by the rating", default=AUTO, gt=0
    )
    filter_resistance: float = param(
        "ohm", "Resistance of the filter's inductor; by default 0.5 % pu", default=AUTO, ge=0
    )
    filter_capacitance: float = param("F", "Capacitor at the bus; by default by the rating", default=AUTO, gt=0, le=1e6)
    bridge: Bridge = param("", "Whether the circuit averages the bridge or resolves each edge", default=Bridge.AVERAGED)
    dc_voltage: float = param(
        "V", "Voltage of the stiff DC link behind the bridge; if switched, by default twice nominal", default=AUTO, gt=0
    )
    modulation: Modulation = param("", "How e_abc becomes duty ratios", default=Modulation.SINE)
    switching_frequency: float = param(
        "Hz", "Frequency of the triangular carrier; by default one cycle in a plant period", default=AUTO, gt=0
    )
    dead_time: float = param("s", "Delay of each transistor's turn-on", default=0.0, ge=0)

    e: float = setting("V", "Bridge voltage that the controller asks for; of a slack, its own voltage", default=0.0)
    e_abc: Floats = setting(
        "V", "Bridge voltages that the controller asks for; of a slack, its own voltages", default=0.0, shape=3
    )
    duty: float = setting("", "Duty ratio of the upper switch, in place of e", default=0.5, ge=0, le=1)
    duty_abc: Floats = setting(
        "", "Duty ratios of the upper switches, in place of e_abc", default=0.5, shape=3, ge=0, le=1
    )
    blocked: bool = setting("", "All gates are off, so that only the diodes conduct", default=False)

    connected: bool = outlet("", "The unit is online, on a live bus")
    p: float = outlet("W", "Power supplied")
    q: float = outlet("var", "Reactive power supplied")
    v: float = outlet("V", "Terminal voltage")
    i: float = outlet("A", "Output current, rms on AC")
    frequency: float = outlet("Hz", "Frequency of its bus")
    p_floor: float = outlet("W", "Least power that the unit can give now")
    p_available: float = outlet("W", "Most power that the unit can give now")
    v_abc: Floats = outlet("V", "Phase voltages", shape=3)
    i_abc: Floats = outlet("A", "Phase currents into the bus", shape=3)
    i_bridge: float = outlet("A", "Current in the filter's inductor")
    i_bridge_abc: Floats = outlet("A", "Currents in the filter's inductors", shape=3)
    v_bridge: float = outlet("V", "Mean voltage of the leg over the last period, from the negative rail")
    v_bridge_abc: Floats = outlet("V", "Mean voltages of the legs over the last period, from the DC midpoint", shape=3)
    i_bridge_samples: Floats = outlet("A", "Inductor currents after each substep, by leg", shape=(None, None))
    v_samples: Floats = outlet("V", "Terminal voltages after each substep, by leg", shape=(None, None))

    # (W, $/s) corners of a piecewise-linear cost, which then takes the place of the polynomial.
    cost_points: tuple[tuple[float, float], ...] = ()

    @classmethod
    def control_names(cls, controls: Sequence[Control] | None = None) -> list[str]:
        """What a user may write for these controls, by default for all that this kind has on any bus."""
        controls = sorted({*cls.ac_controls, *cls.dc_controls}) if controls is None else controls
        names = [control.name.lower() for control in controls]
        return [alias for alias, control in cls.control_aliases.items() if control in controls] + names

    def _parse(self, key: str, value: Any) -> Any:
        if key != "control":
            return super()._parse(key, value)
        try:
            return super()._parse(key, self.control_aliases.get(str(value).lower(), value))
        except InputError:
            choices = self.control_names()
            raise InputError(f"{value!r} is not one of the choices. {suggest(str(value), choices)}") from None

    @property
    def has_bridge(self) -> bool:
        """Whether a primary controller drives it through `e`, `e_abc` or duty ratios."""
        return self.control != Control.SLACK

    @property
    def is_single_phase(self) -> bool:
        return self.phases != Connection.ABC

    @property
    def has_modulator(self) -> bool:
        """Whether its bridge has DC rails, and with them duty ratios and diodes."""
        return self.has_bridge and (self.bridge == Bridge.SWITCHED or bool(self.given & {"dc_voltage", "modulation"}))

    @property
    def circuit_models(self) -> tuple[str, ...]:
        """The modules of `plant.circuit.models` that it needs. Without one, it is an averaged bridge or a DC source."""
        if self.control == Control.SLACK:
            return ("grid",) * self.is_ac
        return ("bridge",) * self.has_modulator + ("single_phase",) * self.is_single_phase

    @property
    def own_controller(self) -> str:
        """The kind of its primary controller, unless that is the usual one for its `control`."""
        return "single_phase" if self.is_single_phase else ""


class Generator(Unit):
    """A source with as much energy as it needs, behind a converter. For a synchronous machine, see `genset`."""

    kind, section = "generator", "generators"
    ac_controls = (*AC_CONTROLS, Control.SLACK)
    dc_controls = (*DC_CONTROLS, Control.SLACK)


class Grid(Unit):
    """The utility: an ideal source, which can also absorb. For a weak one, put a line in front of it.

    Phase k is sqrt(2/3) (v_set magnitude[k] cos(x) + v_nominal sum of harmonics[h] cos(h x)), with
    x = theta + phase[k] - k 120 deg, and theta the integral of the frequency. If `e_abc` is driven, it is that.
    """

    kind, section = "grid", "grids"
    ac_controls = dc_controls = (Control.SLACK,)
    ac_only = (*Unit.ac_only, *WAVEFORM_KEYS)
    model_fields = (*Unit.model_fields, *WAVEFORM_KEYS)

    control: Control = param("", "Mode of its primary control", default=Control.SLACK)
    magnitude: Floats = setting("", "Each phase's share of v_set; below 1 is a sag", default=1.0, shape=3, ge=0)
    phase: Floats = setting("rad", "Angle added to each phase; a change is a phase jump", default=0.0, shape=3)
    harmonics: Floats = setting(
        "", "Amplitudes by order, as shares of the nominal fundamental", default=0.0, shape=HARMONIC_ORDERS
    )

    def why_foreign(self, key: str, system: System) -> str:
        cures = {"magnitude": " To make a DC grid sag or swell, set its v_set.", "harmonics": " For ripple, drive e."}
        return super().why_foreign(key, system) + cures.get(key, "")

    def _parse(self, key: str, value: Any) -> Any:
        if key == "harmonics" and isinstance(value, dict):
            orders = [str(order) for order in range(HARMONIC_ORDERS)]
            if unknown := sorted(map(str, value.keys() - {*orders, *range(HARMONIC_ORDERS)})):
                raise InputError(
                    f"'{unknown[0]}' is no order; write {{ 5 = \"4 %\" }}, with orders up to {orders[-1]}."
                )
            value = [value.get(order, value.get(int(order), 0.0)) for order in orders]
        return super()._parse(key, value)


class Battery(Unit):
    """A store. It gives nothing at `soc_min` and takes nothing at `soc_max`."""

    kind, section = "battery", "batteries"
    energy = Energy.BATTERY

    capacity: float = param("J", "Energy when full", gt=0)
    soc_initial: float = param("", "State of charge at the start", default=0.5, ge=0, le=1)
    soc_min: float = param("", "Lowest state of charge", default=0.0, ge=0, le=1)
    soc_max: float = param("", "Highest state of charge", default=1.0, ge=0, le=1)
    efficiency: float = param("", "Efficiency of charging, and again of discharging", default=1.0, gt=0, le=1)
    soc: float = outlet("", "State of charge")

    def complete(self, network: Network) -> None:
        self.require_order("soc_min", "soc_max", strictly=True)
        self.soc = self.soc_initial


class Solar(Unit):
    """Photovoltaics: the rating is available at 1000 W/m2. A profile may drive `irradiance`, or `p_max`."""

    kind, section = "solar", "solar"
    energy, weather = Energy.SOLAR, "irradiance"

    irradiance: float = setting("W/m2", "Irradiance on the panels", default=1000.0, ge=0)


class Wind(Unit):
    """A wind turbine, whose power rises with the cube of the speed. A profile may drive `wind_speed`, or `p_max`."""

    kind, section = "wind", "wind"
    energy, weather = Energy.WIND, "wind_speed"

    wind_speed: float = setting("m/s", "Wind speed; by default the rated one", default=AUTO, ge=0)
    cut_in_speed: float = param("m/s", "Wind speed below which it gives nothing", default=3.0, ge=0)
    rated_speed: float = param("m/s", "Wind speed from which it gives its rating", default=12.0, gt=0)
    cut_out_speed: float = param("m/s", "Wind speed above which it stops", default=25.0, gt=0)

    def complete(self, network: Network) -> None:
        self.default("wind_speed", self.rated_speed)
        self.require_order("cut_in_speed", "rated_speed", strictly=True)
        self.require_order("rated_speed", "cut_out_speed")


class Converter(Unit):
    """An interlinking converter. Positive power flows from the DC to the AC side, and is measured on the latter."""

    kind, section, terminals = "converter", "converters", ("ac_bus", "dc_bus")
    energy = Energy.CONVERTER
    ac_controls: ClassVar[tuple[Control, ...]] = (Control.POWER, Control.AC_SLACK, Control.DC_SLACK, Control.SHARING)
    dc_controls = ()
    bipolar_only = ()
    lacks: ClassVar[tuple[str, ...]] = ("dc_voltage", "phases")

    control: Control = param("", "Mode of its primary control", default=Control.SHARING)
    pole: Pole = param("", "Its place on the DC bus, if that is bipolar", default=Pole.BOTH)
    rating: float = param("W", "Rated apparent power", gt=0)
    v_dc_set: float = setting("V", "The voltage that it holds as DC slack; by default nominal", default=AUTO, gt=0)
    v_dc_min: float = param("V", "DC voltage that counts as -1; by default the bus's v_min", default=AUTO, gt=0)
    v_dc_max: float = param("V", "DC voltage that counts as +1; by default the bus's v_max", default=AUTO, gt=0)
    loss_fixed: float = param("W", "c in the loss a i^2 + b i + c, with i the rms AC current", default=0.0, ge=0)
    loss_linear: float = param("V", "b in the loss a i^2 + b i + c, with i the rms AC current", default=0.0, ge=0)
    loss_quadratic: float = param("ohm", "a in the loss a i^2 + b i + c, with i the rms AC current", default=0.0, ge=0)
    dc_capacitance: float = param("F", "Capacitor at the DC bus; by default by the rating", default=AUTO, gt=0)

    v_dc: float = outlet("V", "DC voltage")
    p_dc: float = outlet("W", "Power taken from the DC side")
    s: float = outlet("W", "Apparent power on the AC side")
    loss: float = outlet("W", "Power lost")
    frequency_norm: float = outlet("", "Frequency, from -1 at f_min to +1 at f_max")
    voltage_norm: float = outlet("", "DC voltage, from -1 at v_dc_min to +1 at v_dc_max")

    def prepare(self, network: Network) -> None:
        if network.system(self) != System.AC or network.buses[self.buses[1]].type == System.AC:
            raise InputError("`ac_bus` must be an AC bus and `dc_bus` a DC one; check the buses' `type`.")

    def complete(self, network: Network) -> None:
        dc_bus, poles = network.buses[self.buses[1]], network.poles(self, 1)
        self.default("v_dc_set", poles * dc_bus.voltage)
        self.default("v_dc_min", poles * dc_bus.v_min)
        self.default("v_dc_max", poles * dc_bus.v_max)
        self.default("dc_capacitance", DC_CAPACITOR_S * self.rating / (poles * dc_bus.voltage) ** 2)
        self.require_order("v_dc_min", "v_dc_max", strictly=True)
