"""GPry: a Gaussian process of the log posterior, with active sampling, and then Cobaya's MCMC."""

import numpy as np
from gpry.run import Runner

from benchmarks.peers.target import Outcome, Run, Target


def prepare(target: Target, most: int) -> Run:
    log_posterior = target.host_log_posterior()
    # It takes a flat prior on a box, so ours joins the likelihood. It starts in the smaller box.
    bounds, start = (np.transpose(target.prior_box(share)) for share in (0.998, 0.68))

    def run(seed: int) -> Outcome:
        runner = Runner(
            log_posterior,
            bounds,
            start,
            # Its default, NORA, wants PolyChord. With UltraNest it gave no result here.
            gp_acquisition="BatchOptimizer",
            convergence_criterion="CorrectCounter",  # as its documentation pairs them
            mc="mcmc",
            options={"max_total": most, "max_initial": most},
            seed=seed,
            plots=False,
            verbose=1,
        )
        runner.run()
        draws = runner.last_mc_samples()
        return Outcome(
            target.samples_of_positions(draws["X"]),
            runner.surrogate.n_total,
            draws["w"],
            extras={"warned": not runner.has_converged},
        )

    return run
