#include "rm_adapters/mysql/tap.hpp"

#include <mutex>
#include <type_traits>

namespace flextx::rm::mysql {

#ifdef MARIADB_PACKAGE_VERSION_ID

namespace {

static_assert(std::is_standard_layout_v<TappedHandle>);

const st_mariadb_methods* library_methods = nullptr;
st_mariadb_methods tapped_methods;

TappedHandle& owner_of(MYSQL* mysql) { return *reinterpret_cast<TappedHandle*>(mysql); }

int on_command(MYSQL* mysql, enum_server_command command, const char* argument, std::size_t length,
               my_bool skip_check, void* context) noexcept {
  (*owner_of(mysql).before_command)();
  const int result = library_methods->db_command(mysql, command, argument, length, skip_check, context);
  if (command == COM_QUERY && result == 0) owner_of(mysql).query_unanswered = true;
  return result;
}

int on_read_query_result(MYSQL* mysql) noexcept {
  owner_of(mysql).query_unanswered = false;
  return library_methods->db_read_query_result(mysql);
}

// The table has grown between series of the library, which share one soname.
bool table_matches_header() {
  std::size_t version = 0;
  mariadb_get_infov(nullptr, MARIADB_CLIENT_VERSION_ID, &version);
  return version / 100 == MARIADB_PACKAGE_VERSION_ID / 100 || version / 100 == MARIADB_VERSION_ID / 100;
}

}  // namespace

void TappedHandle::install_tap() {
  static std::once_flag once;
  std::call_once(once, [this] {
    if (!table_matches_header()) return;
    library_methods = mysql.methods;
    tapped_methods = *library_methods;
    tapped_methods.db_command = on_command;
    tapped_methods.db_read_query_result = on_read_query_result;
  });
  query_unanswered = false;
  if (mysql.methods == library_methods) mysql.methods = &tapped_methods;
}

bool TappedHandle::is_tapped() const { return mysql.methods == &tapped_methods; }

#else

void TappedHandle::install_tap() {}

bool TappedHandle::is_tapped() const { return false; }

#endif

}  // namespace flextx::rm::mysql
