"""Folders whose content nobody else can change, by POSIX's owners and permissions.

Whoever can write to a folder can also swap the folders in it, so all parents count.
"""

import os
import shlex
import stat
import sys
from contextlib import suppress
from pathlib import Path

_WRITING = stat.S_IWGRP | stat.S_IWOTH
_ENTERING = stat.S_IXGRP | stat.S_IXOTH


class NotPrivateError(Exception):
    """Its text says who else has access, and how to end that."""


def private_folder(folder: Path, name: str) -> Path:
    """The subfolder `name`, made if need be, by a path that has no links.

    Nobody else can enter it, so the umask under which files are written there does not matter.
    """
    if sys.platform == "win32":
        (folder / name).mkdir(parents=True, exist_ok=True)
        return folder / name
    folder = Path(os.path.realpath(folder))
    # In a container, the administrator's files may show under another number than 0.
    owners = {os.geteuid(), 0, os.stat("/").st_uid}
    for parent in reversed(folder.parents):
        status = _made(parent)
        # In a sticky folder such as /tmp, only its owner can move or remove an entry.
        forbidden = 0 if status.st_mode & stat.S_ISVTX else _WRITING
        if status.st_mode & forbidden == stat.S_IWGRP and _is_own_group(parent, status.st_gid):
            forbidden = 0
        _check(parent, status, owners, forbidden)
    _check(folder, _made(folder), {os.geteuid()}, _WRITING)
    _check(folder / name, _made(folder / name), {os.geteuid()}, _WRITING | _ENTERING)
    return folder / name


def _made(folder: Path) -> os.stat_result:
    if not os.path.lexists(folder):
        folder.mkdir(mode=0o700, exist_ok=True)
    return folder.lstat()


def _check(folder: Path, status: os.stat_result, owners: set[int], forbidden: int) -> None:
    if stat.S_ISLNK(status.st_mode):
        raise NotPrivateError(f"{folder} is a link. Remove it")
    if not stat.S_ISDIR(status.st_mode):
        raise NotADirectoryError(f"{folder} is not a folder")
    if status.st_uid not in owners:
        raise NotPrivateError(f"{folder} belongs to another user. Move the cache out of it")
    if status.st_mode & forbidden:
        can, rights = ("enter", "rwx") if forbidden & _ENTERING else ("write to", "w")
        command = f"chmod go-{rights} {shlex.quote(str(folder))}"
        raise NotPrivateError(f"others can {can} {folder}. Run {command}")


def _is_own_group(folder: Path, group_id: int) -> bool:
    """Many systems give each user a group of their own, and then let the group write to all."""
    import grp
    import pwd

    # With an access control list, the group's bits stand for all the users that it names.
    with suppress(OSError, AttributeError):
        if "system.posix_acl_access" in os.listxattr(folder):
            return False
    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(group_id)
    except KeyError:
        return False
    # Containers put any user into the group 0.
    is_named_alike = group_id == user.pw_gid != 0 and group.gr_name == user.pw_name
    return is_named_alike and set(group.gr_mem) <= {user.pw_name}
