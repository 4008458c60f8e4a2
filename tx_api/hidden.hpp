#pragma once

// For a class that is nested in a public one, whose names would otherwise be exported with those of that.
#define FLEXTX_HIDDEN __attribute__((visibility("hidden")))
