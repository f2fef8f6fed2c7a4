"""Carries out a form once, however often a double click or a reload sends it.

Django masks the CSRF token anew for each page, so two requests with the same token and content are one form
sent twice. The second gets the first one's answer. That may hold a new secret, so it is stored encrypted
with the request's content, which the server does not keep.
"""

import hashlib
import json
import time
from collections.abc import Callable
from functools import wraps
from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.middleware.csrf import CSRF_TOKEN_LENGTH
from django.template.response import SimpleTemplateResponse
from django.utils.safestring import SafeString, mark_safe

from apps.core.runtime.models import Submission
from apps.core.runtime.sealing import seal, unseal

ANSWER_SECONDS = 600
WAIT_SECONDS = 30
POLL_SECONDS = 0.1
ACTED = "vae.acted"
REPEATED = "This form had been sent already, so nothing was done again."
UNFINISHED = "This form had been sent already, and has not finished. The audit log shows what is done."


def mark_acted(request: HttpRequest) -> None:
    """Records that the request has changed something, even if it is answered with a page."""
    request.META[ACTED] = True


def once(view: Callable[..., Any], list_url: Callable[[], str]) -> Callable[..., Any]:
    """Wraps a view. A repeat for which there is no answer is sent to `list_url`."""

    @wraps(view)
    def guarded(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        from_a_page = len(request.POST.get("csrfmiddlewaretoken", "")) == CSRF_TOKEN_LENGTH
        if not from_a_page or not request.user.is_staff:
            return view(request, *args, **kwargs)
        key = _content_digest(request)
        digest = hashlib.sha256(key.encode()).hexdigest()
        deadline = time.monotonic() + WAIT_SECONDS
        while True:
            submission, is_first = Submission.objects.get_or_create(
                digest=digest, defaults={"path": request.path}
            )
            if is_first:
                return _carry_out(request, submission, key, lambda: view(request, *args, **kwargs))
            if submission.answer:
                return _repeat(request, unseal(submission.answer, key, ANSWER_SECONDS), list_url())
            if time.monotonic() > deadline:
                messages.warning(request, UNFINISHED)
                return HttpResponseRedirect(list_url())
            time.sleep(POLL_SECONDS)

    return guarded


def _content_digest(request: HttpRequest) -> str:
    fields = [request.user.pk, request.get_full_path(), sorted(request.POST.lists())]
    digest = hashlib.sha256(json.dumps(fields).encode())
    for name in request.FILES:
        for file in request.FILES.getlist(name):
            digest.update(json.dumps([name, file.name, file.size]).encode())
            for chunk in file.chunks():
                digest.update(chunk)
            file.seek(0)
    return digest.hexdigest()


def _carry_out(request: HttpRequest, submission: Submission, key: str, view: Callable[[], Any]) -> Any:
    """Runs the view and keeps its answer. A question, a preview or a refused form may be sent again."""
    try:
        response = view()
        if isinstance(response, HttpResponseRedirect):
            answer = {"location": response.url, "messages": _waiting_messages(request)}
        elif request.META.get(ACTED):
            if isinstance(response, SimpleTemplateResponse):
                response.render()
            answer = {"page": response.text, "status": response.status_code, "type": response["Content-Type"]}
        else:
            return response
        submission.answer = seal(json.dumps(answer), key)
        submission.save(update_fields=["answer"])
        return response
    finally:
        if not submission.answer:
            submission.delete()


def _waiting_messages(request: HttpRequest) -> list[tuple[int, str, bool]]:
    """The messages for the next page. They travel in a cookie of the answer that a double click discards."""
    waiting = list(messages.get_messages(request))
    for each in waiting:  # Reading has taken them out.
        messages.add_message(request, each.level, each.message, each.extra_tags or "")
    return [(each.level, str(each.message), isinstance(each.message, SafeString)) for each in waiting]


def _repeat(request: HttpRequest, stored: str | None, list_url: str) -> HttpResponse:
    answer = json.loads(stored or "{}")
    if "page" in answer:
        headers = {"Cache-Control": "no-store, private"}
        return HttpResponse(answer["page"], answer.get("type"), answer.get("status"), headers=headers)
    list(messages.get_messages(request))  # The first answer's cookie may have arrived after all.
    for level, text, is_html in answer.get("messages", ()):
        messages.add_message(request, level, mark_safe(text) if is_html else text)
    messages.info(request, REPEATED)
    return HttpResponseRedirect(answer.get("location", list_url))
