"""The usual way to build the same thing: stock Django, DRF, django-oauth-toolkit and Celery.

It gets the same web server, threads and database as we do, and keeps its database connections as we do.
"""
