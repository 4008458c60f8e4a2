#pragma once

#include <malloc.h>

namespace flextx::cli {

// glibc would keep what it took to read a large log, and keep it again for each thread that has read one.
inline void return_free_memory() {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

}  // namespace flextx::cli
