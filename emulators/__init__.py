"""Models, networks, summarisers and training. Internal: users import `imdac`.

Each folder imports only from those after it: `learning`, `summarizers`, `networks`, `simulators`, `families`, `models`.
The loose files are what they all share: array types, errors, atomic writes and versioned files.
"""
