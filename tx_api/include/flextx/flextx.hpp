// All of flextx for C++: <flextx/core.hpp>, and each adapter with the header of its client library.
#pragma once

#if __cplusplus < 202002L
#error "<flextx/flextx.hpp> needs -std=c++20"
#endif

#include <flextx/flextx.h>
