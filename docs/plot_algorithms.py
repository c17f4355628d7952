"""Draw algorithms.png: python docs/plot_algorithms.py"""

from pathlib import Path

from matplotlib.figure import Figure

from drf_throttles import Limiter

LIMIT, PERIOD = 10, 10
# A burst across a window's edge, a pause, then twice the allowed pace.
TRAFFIC = [8 + step / 8 for step in range(32)] + [33 + step / 2 for step in range(54)]


def admitted(algorithm):
    times = []
    limiter = Limiter(f"{LIMIT}/{PERIOD}s", algorithm=algorithm, clock=lambda: times[-1])
    for now in TRAFFIC:
        times.append(now)
        if limiter.hit():
            yield now


figure = Figure(figsize=(9, 3.6), layout="constrained")
axes, labels = figure.subplots(), []
for row, algorithm in enumerate(["sliding_log", "sliding_window", "fixed_window", "token_bucket"]):
    passed = list(admitted(algorithm))
    most = max(sum(start <= now < start + PERIOD for now in passed) for start in passed)
    labels.append(f"{algorithm}\nup to {most} in {PERIOD} s")
    refused = [now for now in TRAFFIC if now not in passed]
    axes.vlines(passed, row - 0.3, row + 0.3, color="#1f6fb2", linewidth=1, label=None if row else "admitted")
    axes.vlines(refused, row - 0.1, row + 0.1, color="#e08a3c", linewidth=1, label=None if row else "refused")
axes.set_yticks(range(len(labels)), labels)
axes.set(xlabel="seconds", xlim=(5, 61), title=f"The same traffic at {LIMIT}/{PERIOD}s")
axes.invert_yaxis()
axes.grid(axis="x", linestyle=":")
axes.legend(loc=(0.28, 0.75))
figure.savefig(Path(__file__).with_name("algorithms.png"), dpi=110)
