"""Run by pele's own Python: prints as JSON the transition states that it finds in SECONDS, from SEED, for ATOMS.

It hops between minima, and from each makes a displaced transition-state search, with pele's compiled potential. The
push, the tolerance and the step limit are among the best of 16 settings: a gentle push finds half as many.
"""

import json
import sys
import time

import numpy as np
from pele.optimize import lbfgs_cpp
from pele.systems import LJCluster
from pele.transition_states import findTransitionState

seconds, seed, atoms = float(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
highest, size = {13: (-34, 0.35), 38: (-164, 0.2)}[atoms]
np.random.seed(seed)
system = LJCluster(atoms)
potential, found = system.get_potential(), []
minimum = lbfgs_cpp(system.get_random_configuration(), potential).coords
deadline = time.perf_counter() + seconds
while time.perf_counter() < deadline:
    hop = lbfgs_cpp(minimum + np.random.uniform(-0.4, 0.4, 3 * atoms), potential)
    minimum = hop.coords if hop.success and hop.energy < highest else minimum
    push = np.random.normal(size=3 * atoms)
    try:
        saddle = findTransitionState(minimum + size * push, potential, tol=1e-3, nsteps=60, verbosity=0)
    except Exception:  # a failed search is an ordinary event for it
        continue
    if saddle.success:
        found.append(saddle.coords.tolist())
print(json.dumps(found))
