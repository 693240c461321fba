"""Each task is a module here whose `TASK` is its class, a file in conf/task/ and a drawing in web/static/tasks/."""
