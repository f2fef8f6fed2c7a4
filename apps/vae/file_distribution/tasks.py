from apps.core.runtime.background.errands import errand
from apps.vae.file_distribution import broadcast, unicast
from apps.vae.file_distribution.models import Broadcast, File

fetch = errand(File, slots=8)(unicast.reconcile)
keep_session = errand(Broadcast, slots=2)(broadcast.reconcile)
