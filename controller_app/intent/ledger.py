"""What a planner sees: the chains, their load, and the tags, ports and packets that they hold."""

from collections.abc import Collection

from controller_app.steering.allocation import Allocator
from controller_app.steering.deployment import Deployment
from placement.model.occupancy import Occupancy


class Ledger:
    def __init__(self, allocator: Allocator, occupancy: Occupancy) -> None:
        self.allocator, self.occupancy = allocator, occupancy
        self.deployments: dict[str, Deployment] = {}
        self.version = 0  # counts the changes committed

    def _occupy(self, name: str, deployment: Deployment | None) -> None:
        self.deployments.pop(name, None)
        if name in self.occupancy.footprints:
            self.occupancy.remove(name)
        if deployment is not None:
            self.deployments[name] = deployment
            self.occupancy.add(deployment.chain, deployment.placement)


class Draft(Ledger):
    """A copy on which several chains are planned, while the real ones go on being repaired.

    Copying is quick, and needs the turn. `start` is not, and does not.
    """

    def __init__(self, real: Ledger) -> None:
        super().__init__(real.allocator.blank(), real.occupancy.copy())
        self.deployments |= real.deployments

    def start(self, leaving: Collection[str] = ()) -> None:
        """Chains that are `leaving` give up their capacity and their packets to the others.

        They keep their tags and ports, which are in use until the change is over, and they stay in
        `deployments`, so that a chain of the same name can take over their instances.
        """
        for name, deployment in self.deployments.items():
            if name in leaving:
                self.occupancy.remove(name)
            else:
                self.allocator.hold(deployment)

    def enter(self, new: Deployment) -> None:
        name = new.chain.name
        if name in self.occupancy.footprints:
            self.allocator.release(self.deployments[name])
        self.allocator.hold(new)
        self._occupy(name, new)
