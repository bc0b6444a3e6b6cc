from tests.admin.conftest import _leave_logging_alone, make_stage, stage

__all__ = ["_leave_logging_alone", "make_stage", "stage"]
