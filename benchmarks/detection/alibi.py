"""Prints the alarms of alibi-detect's online MMD on each stream of a file: `python alibi.py STREAMS.npz ERT`.

It needs a reference set, so it is given 1,000 observations of the unchanged distribution, N(0, I).
"""

import json
import sys

import numpy as np
import torch

# Newer releases of PyTorch have dropped this decorator, which alibi-detect uses only for speed.
torch.jit.script = getattr(torch.jit, "script", lambda function: function)

from alibi_detect.cd import MMDDriftOnline  # noqa: E402

torch.set_num_threads(1)
torch.manual_seed(0)
streams, ert = list(np.load(sys.argv[1]).values()), float(sys.argv[2])
reference = np.random.default_rng(0).normal(size=(1000, streams[0].shape[1])).astype(np.float32)
detector = MMDDriftOnline(reference, ert, window_size=20, backend="pytorch", n_bootstraps=2500, verbose=False)
results = []
for stream in streams:
    detector.reset_state()
    results.append([])
    for index, x in enumerate(stream.astype(np.float32)):
        if detector.predict(x, return_test_stat=False)["data"]["is_drift"]:
            results[-1].append(index)
            detector.reset_state()
print(json.dumps(results))
