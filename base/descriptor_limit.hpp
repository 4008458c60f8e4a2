// How many files and sockets this process may have open.
#pragma once

#include <cstddef>

namespace flextx::base {

std::size_t descriptor_limit();
// To the hard limit. It is for programs only, since an application may rely on select().
void raise_descriptor_limit();

}  // namespace flextx::base
