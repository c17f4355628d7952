"""A project with django-allauth and users who have no username. A user model is fixed for a whole process."""
