from gridstep import Block, Floats, Plant, inlet, outlet


class Inductors(Plant):
    kind = "inductors"

    v: Floats = inlet("V", "Applied voltages", shape=6)
    i_arm: Floats = outlet("A", "Currents", shape=6)

    def step(self):
        for k in range(6):
            self.i_arm[k] += self.dt / 0.01 * (self.v[k] - self.i_arm[k])


class Regulators(Block):
    kind = "regulators"

    i_arm: Floats = inlet("A", "Currents", shape=6)
    v: Floats = outlet("V", "Voltages that drive them to 100 A", safe=0.0, shape=6)

    def step(self):
        for k in range(6):
            self.v[k] = 100.0 + 10.0 * (100.0 - self.i_arm[k])
