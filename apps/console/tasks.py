from apps.console import services
from apps.core.runtime.background.sweeps import sweep

sample = sweep("console.sample", every=services.INTERVAL)(services.take_sample)
