"""The step of `mmc_21level` in plain NumPy, vectorised over arms: the baseline of bench_mmc."""

import numpy as np

V_DC, L_ARM, L_AC, R_AC, OMEGA, V_PEAK, I_PEAK, DT = 60e3, 3e-3, 5e-3, 0.03, 2 * np.pi * 60, 52e3 / 3**0.5, 300, 1e-4
L_PHASE = L_AC + L_ARM / 2
PHASES = np.array([0, -2, 2]) * np.pi / 3
SIDE = np.array([[1.0], [-1.0]])  # upper arms, lower arms
SUBSTEPS, LOOP_RATE = 2, 2 * np.pi * 10


class NumpyMmc:
    def __init__(self, n, capacitance):
        self.n, self.capacitance, self.t = n, capacitance, 0.0
        self.v_cap = np.full((2, 3, n), V_DC / n)
        self.i_arm, self.i_losses = np.zeros((2, 3)), np.zeros(3)
        self.v_smooth = np.full((2, 3), V_DC)
        self.v_phasor = V_PEAK * np.exp(1j * (PHASES - OMEGA * DT))  # the waveform is the imaginary part

    def step(self):
        self.advance(self.choose_gates(self.ideal_voltages()))

    def ideal_voltages(self):
        turn, unit = np.exp(1j * OMEGA * DT), np.exp(1j * (OMEGA * self.t + PHASES))
        v_grid, i, v = V_PEAK * unit.imag, I_PEAK * unit, self.v_phasor * turn
        self.v_phasor = v = v + 1j * OMEGA * DT * (v_grid - v.imag)
        arm_capacitance = self.capacitance / self.n
        i_power = 0.5 * ((v * i.conj()).real + R_AC * I_PEAK**2) / V_DC
        ripple = ((v * i).imag / 8 + SIDE * (i_power * v.real - V_DC / 4 * i.real)) / (OMEGA * arm_capacitance * V_DC)
        self.v_smooth += 1.5 * OMEGA * DT * (self.v_cap.sum(axis=2) - ripple - self.v_smooth)
        upper, lower = self.v_smooth
        i_energy = 2 * arm_capacitance * LOOP_RATE * (V_DC - (upper + lower) / 2)
        self.i_losses += 0.15 * LOOP_RATE * DT * i_energy
        i_balance = LOOP_RATE * arm_capacitance * V_DC * (upper - lower) * v.imag / abs(v) ** 2
        i_up, i_low = self.i_arm
        v_half = V_DC / 2 - L_ARM / DT * (i_power + i_energy + self.i_losses + i_balance - (i_up + i_low) / 2)
        v_ac = (R_AC + L_PHASE / DT) * (i * turn).imag + v_grid + (v * (turn - 1)).imag / 2
        return v_half - SIDE * (v_ac - L_PHASE / DT * (i_up - i_low))

    def choose_gates(self, ideal):
        order = np.argsort(np.where(self.i_arm[..., None] >= 0, self.v_cap, -self.v_cap), axis=2, kind="stable")
        rise = (DT / self.capacitance * self.i_arm)[..., None]
        predicted = np.take_along_axis(self.v_cap, order, 2) + rise
        errors = ideal[..., None] - np.concatenate([np.zeros((2, 3, 1)), np.cumsum(predicted, axis=2)], axis=2)
        below = np.clip((errors >= 0).sum(axis=2, keepdims=True) - 1, 0, self.n - 1)
        saturated = errors[..., -1] >= 0
        errors = abs(np.take_along_axis(errors, below + np.arange(2), 2))
        # Of the candidates that reach the least cost, take the one that is better for the capacitors.
        allowed = errors <= errors.min(axis=2).max(axis=0)[:, None]
        deviation = np.take_along_axis(predicted, below, 2) - V_DC / self.n
        helps = (abs(deviation) < abs(deviation - rise))[..., 0]
        counts = below[..., 0] + (allowed[..., 1] & (helps | saturated | ~allowed[..., 0]))
        gates = np.empty(order.shape, bool)
        np.put_along_axis(gates, order, np.arange(self.n) < counts[..., None], 2)
        return gates

    def advance(self, gates):
        v_start, elastance = (gates * self.v_cap).sum(axis=2), gates.sum(axis=2) / self.capacitance

        def slopes(t, x):
            (i_up, i_low), (v_up, v_low) = x[0], v_start + elastance * x[1]
            ac = ((v_low - v_up) / 2 - R_AC * (i_up - i_low) - V_PEAK * np.sin(OMEGA * t + PHASES)) / L_PHASE
            return np.array([(V_DC - v_up - v_low) / (2 * L_ARM) + SIDE * ac / 2, x[0]])

        x, h = np.array([self.i_arm, np.zeros((2, 3))]), DT / SUBSTEPS
        for _ in range(SUBSTEPS):
            k1 = slopes(self.t, x)
            k2 = slopes(self.t + h / 2, x + h / 2 * k1)
            k3 = slopes(self.t + h / 2, x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slopes(self.t + h, x + h * k3))
            self.t += h
        self.i_arm = x[0]
        self.v_cap += gates * (x[1] / self.capacitance)[..., None]
        self.i_ac, i_leg = x[0, 0] - x[0, 1], x[0].mean(axis=0)
        self.i_circ, self.v_cap_min, self.v_cap_max = i_leg - i_leg.mean(), self.v_cap.min(), self.v_cap.max()
