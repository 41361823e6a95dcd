"""The kernel's facilities: `namespaces`, a `sandbox` for processes, `netlink`, and a `bridge`."""
