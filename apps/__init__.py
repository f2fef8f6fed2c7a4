from apps import released

released.install()  # Before any module of ours is looked for. Released migrations use old paths too.
