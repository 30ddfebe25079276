"""Where each temporary file waits: on the file system of its final name, to be renamed there."""

from contextlib import suppress

from rrnc_net import limits
from rrnc_net.daemon.files.names import STATE_FOLDER
from rrnc_net.daemon.files.out_folder import OutFolder
from rrnc_net.daemon.files.workspace import Workspace

_SPARE_BYTES = 64 * limits.KIB  # for a journal and some folders


class Staging:
    """A transfer's workspace in `--out`, and one at each mount point below that it writes to."""

    def __init__(self, out: OutFolder, content_id: bytes, resumable: bool) -> None:
        self._out = out
        self._identity = content_id, resumable
        self._workspaces: dict[bytes, Workspace] = {}  # by mount point
        self._latest: tuple[bytes, Workspace] | None = None  # most files follow one of their folder
        with out.writing(STATE_FOLDER):
            self.journal = self._workspace(b"").journal

    def folder_for(self, name: bytes) -> int:
        """The folder for the temporary file of `name`."""
        return self.workspace_for(name).folder

    def workspace_for(self, name: bytes) -> Workspace:
        parent = name.rpartition(b"/")[0]
        if not self._latest or self._latest[0] != parent:
            workspace = self._workspaces[b""]
            with suppress(PermissionError):  # the file is then copied into its own folder
                workspace = self._workspace(self._out.mount_point(parent))
            self._latest = parent, workspace
        return self._latest[1]

    def leave(self, folder: bytes, keep: bool | None = False) -> None:
        """All in `folder` is placed. Removing a workspace later would change the folder's time."""
        if workspace := self._workspaces.pop(folder, None):
            self._latest = None
            _end(workspace, keep)

    def end(self, keep: bool | None) -> None:
        """With None, each workspace is kept if it holds a temporary file."""
        for workspace in reversed(self._workspaces.values()):
            _end(workspace, keep)

    def _workspace(self, mount_point: bytes) -> Workspace:
        if mount_point not in self._workspaces:
            with self._out.folder(mount_point) as folder:
                workspace = Workspace.claim(folder, *self._identity)
            self._workspaces[mount_point] = workspace
            with suppress(OSError):  # left for a later transfer
                workspace.prune_others()
                workspace.reserve(_SPARE_BYTES)
        return self._workspaces[mount_point]


def _end(workspace: Workspace, keep: bool | None) -> None:
    with suppress(OSError):
        keep = bool(workspace.files()) if keep is None else keep
    if keep is False:
        workspace.discard()
    else:
        workspace.close()
