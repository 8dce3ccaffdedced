import numpy as np

from gridstep_core import mailbox
from gridstep_core.mailbox import Mailbox


def test_the_newest_message_wins_and_is_fetched_once():
    box, message = Mailbox(24), np.zeros(3)
    assert not box.fetch(message)
    for number in range(20):
        box.post(np.full(3, float(number)))
    assert box.fetch(message) and message.tolist() == [19] * 3
    assert not box.fetch(message)


def test_a_message_that_is_overwritten_while_it_is_read_is_not_passed_on(monkeypatch):
    box, message, copy_bytes = Mailbox(16), np.zeros(2), mailbox.copy_bytes
    box.post(np.zeros(2))

    def copy_with_a_long_pause(target, source, count):
        monkeypatch.setattr(mailbox, "copy_bytes", copy_bytes)
        copy_bytes(target, source, 8)
        for number in range(1, 9):
            box.post(np.full(2, float(number)))
        copy_bytes(target + 8, source + 8, 8)

    monkeypatch.setattr(mailbox, "copy_bytes", copy_with_a_long_pause)
    assert box.fetch(message) and message.tolist() == [8, 8]
