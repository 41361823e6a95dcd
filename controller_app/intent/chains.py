"""The admitted chains: what they reserve, what is stored, and how a change to them is made."""

from collections.abc import Collection, Mapping

from controller_app.intent.handover import must_pause
from controller_app.intent.ledger import Ledger
from controller_app.intent.metrics import Timing
from controller_app.intent.reconciler import Reconciler
from controller_app.intent.restoration import restore
from controller_app.intent.store import Store
from controller_app.intent.view import View
from controller_app.steering.allocation import Allocator
from controller_app.steering.deployment import Deployment
from placement.model.evaluator import score_chain
from placement.model.occupancy import Occupancy
from placement.model.scenario import Scenario

_LEAST_DRAIN_S, _MOST_DRAIN_S = 0.05, 2.0


class Intent(Ledger):
    """A change is staged chain by chain, and then committed or rolled back as a whole."""

    def __init__(
        self,
        scenario: Scenario,
        store: Store,
        allocator: Allocator,
        reconciler: Reconciler,
        view: View,
    ) -> None:
        super().__init__(allocator, Occupancy(scenario.network))
        self._store, self._reconciler, self._view = store, reconciler, view
        self.freed = 0  # counts the changes committed that gave something back
        self._replaced: dict[str, Deployment | None] = {}
        self._in_flight_ms = 0.0
        for deployment in restore(scenario, store, allocator):
            self._occupy(deployment.chain.name, deployment)
        self._announce(self.deployments)

    def stage(self, name: str, new: Deployment | None) -> None:
        self.stage_all({name: new})

    def stage_all(self, news: Mapping[str, Deployment | None]) -> None:
        """The old deployments' tags and ports stay held, since packets are still using them."""
        for name in news:
            assert name not in self._replaced
            self._replaced[name] = self.deployments.get(name)
            if name in self.deployments:
                latency_ms = score_chain(self.occupancy, name).worst_latency_ms
                self._in_flight_ms = max(self._in_flight_ms, latency_ms)
        for name, new in news.items():
            if new is not None:
                self.allocator.hold(new)
            self._occupy(name, new)

    def roll_back(self) -> None:
        for name, old in self._take_staged().items():
            if name in self.deployments:
                self.allocator.release(self.deployments[name])
            self._occupy(name, old)

    def commit(
        self,
        on_trial: Collection[str] = (),
        least_drain_s: float = _LEAST_DRAIN_S,
        *,
        tidy: bool = True,
    ) -> Timing:
        """Store what is staged, and reconcile. If a chain `on_trial` fails, undo it and raise."""
        olds, drain_s = self._replaced, self._drain_s(least_drain_s)
        news = {name: self.deployments.get(name) for name in olds}
        timing = Timing()
        try:
            paused = must_pause(self.occupancy.network, olds, news)
            if paused:
                self._reconciler.pause(paused, drain_s, on_trial=bool(on_trial))
            if news:
                with timing.of("store"):
                    self._store.save(news)
        except Exception:
            self.roll_back()
            self._reconciler.reconcile()
            raise
        self.version += bool(news)
        with timing.of("compile"):
            self._announce(news, provisional=bool(on_trial))
        try:
            timing |= self._reconciler.reconcile(drain_s=drain_s, on_trial=on_trial, tidy=tidy)
        except Exception:
            if on_trial:
                self._store.save(olds)
                self.allocator.quarantine(news.values())
                self.roll_back()
                self._announce(olds)
                if paused:
                    self._reconciler.pause(paused, drain_s)
                self._reconciler.reconcile(drain_s=drain_s)
            raise
        else:
            self.freed += any(olds.values())
        finally:
            for name in news.keys() - self.deployments.keys():
                self._view.publish(name, None)
            self.allocator.quarantine(self._replaced.values())
            for old in self._take_staged().values():
                if old is not None:
                    self.allocator.release(old)
        return timing

    def _drain_s(self, least_s: float) -> float:
        return min(least_s + 2 * self._in_flight_ms / 1000, _MOST_DRAIN_S)

    def _take_staged(self) -> dict[str, Deployment | None]:
        staged, self._replaced, self._in_flight_ms = self._replaced, {}, 0.0
        return staged

    def _announce(
        self, changes: Mapping[str, Deployment | None], *, provisional: bool = False
    ) -> None:
        """While a deletion may yet be undone, readers keep the chain, and so its measurement."""
        for name, deployment in changes.items():
            self._reconciler.intend(name, deployment)
            if deployment is not None or not provisional:
                self._view.publish(name, deployment)
