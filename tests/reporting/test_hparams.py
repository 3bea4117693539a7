"""The HPARAMS table and a law's series, as TensorBoard's own back end reads them."""

import pytest
import torch
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams.backend_context import Context

import sirl_torch

PROBLEM = sirl_torch.make_problem("double_integrator")
SHORT = {"window": 0.05, "duration": 0.1, "verdict_duration": 0.1}


def table(folder):
    events = plugin_event_multiplexer.EventMultiplexer()
    events.AddRunsFromDirectory(str(folder)).Reload()
    provider = data_provider.MultiplexerDataProvider(events, str(folder))
    plugin = Context(TBContext(data_provider=provider))
    request = RequestContext()
    rows = plugin.hparams_metadata(request, "")
    further = plugin.hparams_from_data_provider(request, "", None)
    return plugin.experiment_from_metadata(request, "", True, rows, further)


def test_the_table_opens_on_what_differs_and_on_the_results(tmp_path):
    for rate in (1, 2):
        events = sirl_torch.TensorBoard(tmp_path / str(rate))
        sirl_torch.learn(PROBLEM, law=sirl_torch.Gradient(rate=rate), **SHORT, callbacks=[events])
    shown = table(tmp_path)
    assert shown.hparam_infos[0].name == "law.rate"
    tags = [metric.name.tag for metric in shown.metric_infos]
    assert tags[0].startswith("Final/")
    assert "result/policy_error" in tags


def test_a_run_that_is_finished_later_replaces_its_row(tmp_path):
    for attempt in ("first", "second"):
        events = sirl_torch.TensorBoard(tmp_path, hparams={"attempt": attempt})
        sirl_torch.learn(PROBLEM, law=sirl_torch.Gradient(rate=1), **SHORT, callbacks=[events])
    (column,) = [info for info in table(tmp_path).hparam_infos if info.name == "attempt"]
    assert list(column.domain_discrete) == ["second"]


@pytest.mark.slow
def test_a_sweep_opens_on_its_swept_keys(sirl, tmp_path):
    swept = "problem=f16,double_integrator", "window=null,0.1"
    sirl("-m", "experiment=lqr", *swept, "figures=false", "hydra.sweep.dir=sweep")
    differing = [info.name for info in table(tmp_path / "sweep").hparam_infos if info.differs]
    assert differing == ["problem", "window"]


def test_any_series_of_a_law_is_shown(tmp_path):
    class AddsSeries(sirl_torch.Callback):
        def on_progress(self, run, progress):
            progress.series["law/count"] = torch.tensor([[1], [2]])
            progress.series["law/a/b"] = torch.arange(8.0).view(2, 1, 2, 2)

    callbacks = [AddsSeries(), sirl_torch.TensorBoard(tmp_path)]
    sirl_torch.learn(PROBLEM, law=sirl_torch.Gradient(rate=1), **SHORT, callbacks=callbacks)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [event.value for event in events.Scalars("law/count")] == [1, 2]
    assert [event.value for event in events.Scalars("law/a\N{DIVISION SLASH}b[1,0]")] == [2, 6]
