"""A kind of link that another package could add: each direction's values in one UDP datagram."""

import select
import socket

import numpy as np

from gridstep.links import Bus, BusLink, Line, LinkTable


class DatagramLine(Line):
    def __init__(self, port, is_host):
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0 if is_host else port))
        self.peer = ("127.0.0.1", port) if is_host else None

    def put(self, frame):
        self.socket.sendto(frame, self.peer)

    def get(self, timeout_s):
        if not select.select([self.socket], [], [], timeout_s)[0]:
            return []
        frame, self.peer = self.socket.recvfrom(65536)
        return [frame]

    def close(self):
        self.socket.close()


class DatagramBus(Bus):
    def __init__(self, end, port):
        super().__init__(end)
        self.port, self.line = port, Line()

    def open(self):
        self.line = self.end.with_faults(DatagramLine(self.port, self.end.is_host))

    def send(self, values):
        self.line.put(values.tobytes())

    def receive(self, values, timeout_s):
        frames = self.line.get(timeout_s)
        if frames:
            values[:] = np.frombuffer(frames[-1])
        return range(len(values) if frames else 0)

    def close(self):
        self.line.close()


class DatagramTable(LinkTable):
    port: int


class DatagramLink(BusLink):
    table_class = DatagramTable

    def bus(self, end):
        return DatagramBus(end, self.table.port)
