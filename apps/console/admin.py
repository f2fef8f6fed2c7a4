"""Tidies the pages that libraries add to the admin."""

from importlib import import_module

from django.apps import apps
from django.contrib import admin
from django.contrib.auth import admin as auth
from django.contrib.auth.models import Group, User
from unfold.admin import ModelAdmin
from unfold.forms import AdminPasswordChangeForm, UserChangeForm, UserCreationForm

# Clients and tokens have their own pages, whose actions also reach open connections.
import_module("oauth2_provider.admin")
admin.site.unregister(
    [m for m in apps.get_app_config("oauth2_provider").get_models() if admin.site.is_registered(m)]
)
admin.site.unregister([User, Group])


@admin.register(User)
class UserAdmin(auth.UserAdmin, ModelAdmin):
    form = UserChangeForm
    add_form = UserCreationForm
    change_password_form = AdminPasswordChangeForm


@admin.register(Group)
class GroupAdmin(auth.GroupAdmin, ModelAdmin):
    pass
