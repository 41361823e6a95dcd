"""The Ryu app, for `ryu-manager controller_app.app`. It is set up by the environment."""

import contextlib
from typing import Any

from controller_app.openflow.events import SwitchEvents
from controller_app.service import under_a_manager


class ChainApp(SwitchEvents):
    """Starts a controller of its own, and hands it the manager's switches."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._service = contextlib.ExitStack()
        super().__init__(*args, owner=self._service.enter_context(under_a_manager()), **kwargs)

    def close(self) -> None:
        self._service.close()
