//! The smoothed mean-field fluid model of a multi-class queueing network (thesis, chapter 3).
