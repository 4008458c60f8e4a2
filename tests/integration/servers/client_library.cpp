#include "tests/integration/servers/client_library.hpp"

#include <dlfcn.h>

#include <atomic>

namespace flextx::test {
namespace {

std::atomic<bool> is_library_unknown = false;

}  // namespace

bool is_tapped() {
#ifdef MARIADB_PACKAGE_VERSION_ID
  return !is_library_unknown;
#else
  return false;
#endif
}

UnknownLibrary::UnknownLibrary() { is_library_unknown = true; }
UnknownLibrary::~UnknownLibrary() { is_library_unknown = false; }

void turn_on_reconnect(MYSQL* handle) {
  const bool on = true;
  mysql_options(handle, MYSQL_OPT_RECONNECT, &on);
}

}  // namespace flextx::test

// Takes the place of the library's own.
unsigned long mysql_get_client_version() {
  if (flextx::test::is_library_unknown) return 990000;
  return reinterpret_cast<unsigned long (*)()>(dlsym(RTLD_NEXT, "mysql_get_client_version"))();
}
