from api import views
from django.contrib import admin
from django.urls import path
from rest_framework.routers import SimpleRouter

router = SimpleRouter()
router.register("contacts", views.ContactViewSet)

urlpatterns = [
    path("admin/", admin.site.urls),
    path("status/", views.status),
    path("login/", views.Login.as_view()),
    path("search/", views.search),
    path("duplicates/", views.duplicates),
    path("export/", views.export),
    path("upgrade/", views.upgrade),
    path("usage/", views.Usage.as_view()),
    path("uploads/", views.Upload.as_view()),
    path("backup/", views.Backup.as_view()),
    path("report/", views.Report.as_view()),
    *router.urls,
]
