// Plans, with the headers of the client libraries. <flextx/core.hpp> has plans without those.
#pragma once

#include <flextx/flextx.hpp>
