"""A progress bar, shown only on a terminal."""

from typing import Any

from sirl_torch._base.progress import Episode, Progress
from sirl_torch.reporting.result import Method, Result
from sirl_torch.reporting.run import Callback, Run


class ProgressBar(Callback):
    """Shows the share of the run that is done, and the latest residual or episode.

    Examples:
        >>> result = sirl.fit(problem, callbacks=[sirl.ProgressBar()])
    """

    bar: Any

    def on_start(self, run: Run) -> None:
        from tqdm import tqdm

        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        name = Method(run.method).name
        self.episode = ""
        self.bar = tqdm(total=1000, desc=name, bar_format=layout, disable=None, leave=False)

    def on_progress(self, run: Run, progress: Progress) -> None:
        if self.bar.disable:
            return
        if run.online:
            error = progress.series["bellman_error"].abs().nanmean()
            text = f"t = {progress.position[-1]:.4g} s, Bellman error {error:.1e}"
        else:
            error, discount = (
                progress.metrics[f"fit/{k}"][0] for k in ("training_residual", "discount")
            )
            text = f"residual {error:.1e}, discount {discount:.2g}"
        if self.episode:  # the bar itself then shows the plant's budget
            self.bar.set_postfix_str(f"{self.episode}; solving, {progress.fraction:.0%}")
            return
        self.bar.set_postfix_str(text, refresh=False)
        if 1000 * progress.fraction < self.bar.n:  # another round
            self.bar.reset()
        self.bar.update(min(1000, int(1000 * progress.fraction)) - self.bar.n)

    def on_episode(self, run: Run, episode: Episode) -> None:
        self.episode = (
            f"episode {episode.number} {episode.outcome} at {episode.plant_seconds:.3g} s"
        )
        self.bar.set_postfix_str(self.episode, refresh=False)
        self.bar.update(int(1000 * episode.fraction) - self.bar.n)

    def on_finish(self, run: Run, results: list[Result]) -> None:
        self.bar.close()

    def on_error(self, run: Run, error: BaseException) -> None:
        self.bar.close()
