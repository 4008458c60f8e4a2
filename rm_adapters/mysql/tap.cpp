#include "rm_adapters/mysql/tap.hpp"

#include <mutex>
#include <type_traits>

namespace flextx::rm::mysql {

#ifdef MARIADB_PACKAGE_VERSION_ID

namespace {

static_assert(std::is_standard_layout_v<TappedHandle>);

using Methods = st_mariadb_methods;

const Methods* library_methods = nullptr;
Methods tapped_methods;

TappedHandle& owner_of(MYSQL* mysql) { return *reinterpret_cast<TappedHandle*>(mysql); }
TappedHandle& owner_of(MYSQL_STMT* statement) { return owner_of(statement->mysql); }

// Stands in for one of the methods that read from the server.
template <auto Method, class Value, class Subject, class... Arguments>
Value on_read(Subject* subject, Arguments... arguments) noexcept {
  struct Afterwards {
    ~Afterwards() { listener.after_read(); }
    TapListener& listener;
  } const afterwards{*owner_of(subject).listener};
  afterwards.listener.before_read();
  return (library_methods->*Method)(subject, arguments...);
}

template <auto... Method>
void tap_reads() {
  ((tapped_methods.*Method = on_read<Method>), ...);
}

int on_command(MYSQL* mysql, enum_server_command command, const char* argument, std::size_t length,
               my_bool skip_check, void* context) noexcept {
  owner_of(mysql).listener->before_command(
      {command == COM_RESET_CONNECTION || command == COM_CHANGE_USER, skip_check != 0});
  const int result = library_methods->db_command(mysql, command, argument, length, skip_check, context);
  if (command == COM_QUERY && result == 0) owner_of(mysql).query_unanswered = true;
  return result;
}

int on_read_query_result(MYSQL* mysql) noexcept {
  owner_of(mysql).query_unanswered = false;
  return on_read<&Methods::db_read_query_result, int>(mysql);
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
    tap_reads<&Methods::db_skip_result, &Methods::db_read_rows, &Methods::db_read_one_row,
              &Methods::db_read_prepare_response, &Methods::db_read_stmt_result,
              &Methods::db_stmt_read_all_rows, &Methods::db_stmt_fetch, &Methods::db_stmt_flush_unbuffered>();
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
