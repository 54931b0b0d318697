"""Shares the time between the moves by their recent yield."""

import math

import numpy as np

from nh_mpi.catalogue.history import History
from nh_mpi.compiled.arrays import Doubles
from nh_mpi.searching.moves import MOVES, NAMES

EVEN_SHARE, STUCK_EVEN_SHARE = 0.3, 0.8  # of the time is split evenly, so that no move starves
MEMORY, _LEAST_MEMORY = 0.1, 0.01  # yields fade over this share of the effort so far, plus so many seconds
_PRIOR = 0.01  # of the mean yield is mixed into each, so that one lucky hit does not take over
_GREED = 3  # the power of its yield that a move's share follows: twice as good is worth nearly all the time
# Of the even share. These moves reach roots that no known one leads to, and no yield can show that beforehand.
_PORTIONS = {"newton_logarithmic": 4.0, "dive_symmetric": 6.0}


class MoveShares:
    def __init__(self, moves: list[int], history: History) -> None:
        portions = np.array([_PORTIONS.get(name, 1.0) * (move in moves) for move, name in enumerate(NAMES)])
        self.has_long_shots = NAMES.index("newton_logarithmic") in moves
        self._even = portions / portions.sum()
        self._rewards = np.array([history.recent_rewards.get(name, 0.0) for name in NAMES])
        self._seconds = np.array([history.recent_seconds.get(name, 0.0) for name in NAMES])
        self.shares = self._even
        self.learn(np.zeros(MOVES), np.zeros(MOVES), history.effort.seconds, stuck=False)

    def learn(self, rewards: Doubles, seconds: Doubles, effort: float, stuck: bool) -> None:
        """When `stuck`, the favoured moves have long found nothing, though points may be missing."""
        kept = math.exp(-seconds.sum() / (_LEAST_MEMORY + MEMORY * effort))
        self._rewards, self._seconds = kept * self._rewards + rewards, kept * self._seconds + seconds
        total_rewards, total_seconds = self._rewards.sum(), self._seconds.sum()
        if total_rewards > 1e-100 and total_seconds > 0:
            rates = (self._rewards / total_rewards + _PRIOR) / (self._seconds / total_seconds + _PRIOR)
            weights = self._even * rates**_GREED
            even = STUCK_EVEN_SHARE if stuck else EVEN_SHARE
            self.shares = even * self._even + (1 - even) * weights / weights.sum()

    def remember(self, history: History) -> None:
        history.recent_rewards = dict(zip(NAMES, self._rewards.tolist(), strict=True))
        history.recent_seconds = dict(zip(NAMES, self._seconds.tolist(), strict=True))
