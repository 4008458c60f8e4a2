#include "rm_adapters/mysql/client_hook.hpp"

#include <mutex>
#include <type_traits>
#include <utility>

namespace flextx::rm::mysql {

#ifdef MARIADB_PACKAGE_VERSION_ID

namespace {

static_assert(std::is_standard_layout_v<HookedHandle>);

using Methods = st_mariadb_methods;

const Methods* library_methods = nullptr;
Methods tapped_methods;

HookedHandle& owner_of(MYSQL* mysql) { return *reinterpret_cast<HookedHandle*>(mysql); }
HookedHandle& owner_of(MYSQL_STMT* statement) { return owner_of(statement->mysql); }

// Stands in for one of the methods that read from the server.
template <auto Method, class Value, class Subject, class... Arguments>
Value on_read(Subject* subject, Arguments... arguments) noexcept {
  struct Afterwards {
    ~Afterwards() {
      owner.is_in_call = was_in_call;
      owner.listener->after_read();
    }
    HookedHandle& owner;
    bool was_in_call = std::exchange(owner.is_in_call, true);
  } const afterwards{owner_of(subject)};
  afterwards.owner.listener->before_read();
  return (library_methods->*Method)(subject, arguments...);
}

template <auto... Method>
void hook_reads() {
  ((tapped_methods.*Method = on_read<Method>), ...);
}

int on_command(MYSQL* mysql, enum_server_command command, const char* argument, std::size_t length,
               my_bool skip_check, void* context) noexcept {
  HookedHandle& owner = owner_of(mysql);
  const bool was_in_call = std::exchange(owner.is_in_call, true);
  const bool is_query = command == COM_QUERY && skip_check != 0 && argument != nullptr;
  const bool prepares = command == COM_STMT_PREPARE && argument != nullptr;
  const bool resets = command == COM_RESET_CONNECTION || command == COM_CHANGE_USER;
  const auto text_if = [&](bool has_text) {
    return has_text ? std::string_view(argument, length) : std::string_view();
  };
  const bool may_go = owner.listener->before_command(
      {resets, length + 1, text_if(is_query), text_if(prepares),
       resets || command == COM_INIT_DB || command == COM_SET_OPTION || (command == COM_QUERY && !is_query)});
  const int result =
      may_go ? library_methods->db_command(mysql, command, argument, length, skip_check, context) : -1;
  owner.is_in_call = was_in_call;
  if (command == COM_QUERY && result == 0) owner_of(mysql).query_unanswered = true;
  return result;
}

int on_read_query_result(MYSQL* mysql) noexcept {
  owner_of(mysql).query_unanswered = false;
  return on_read<&Methods::db_read_query_result, int>(mysql);
}

// The table has grown between series of the library, which share one soname. That of 3.3 is that of 3.4.
// Older releases give the number of the server that they came with.
bool table_matches_header() {
  const unsigned long series = mysql_get_client_version() / 100;
  const bool header_has_known_table = sizeof(Methods) == 21 * sizeof(void*);
  return series == MARIADB_PACKAGE_VERSION_ID / 100 || series == MARIADB_VERSION_ID / 100 ||
         (header_has_known_table && (series == 303 || series == 304));
}

}  // namespace

void HookedHandle::install_hook() {
  if (!table_matches_header()) return;
  static std::once_flag once;
  std::call_once(once, [this] {
    library_methods = mysql.methods;
    tapped_methods = *library_methods;
    tapped_methods.db_command = on_command;
    tapped_methods.db_read_query_result = on_read_query_result;
    hook_reads<&Methods::db_skip_result, &Methods::db_read_rows, &Methods::db_read_one_row,
               &Methods::db_read_prepare_response, &Methods::db_read_stmt_result,
               &Methods::db_stmt_read_all_rows, &Methods::db_stmt_fetch,
               &Methods::db_stmt_flush_unbuffered>();
  });
  query_unanswered = false;
  if (mysql.methods == library_methods) mysql.methods = &tapped_methods;
}

bool HookedHandle::is_hooked() const { return mysql.methods == &tapped_methods; }

bool HookedHandle::send(std::string_view command) {
  const auto code = static_cast<enum_server_command>(command.front());
  return library_methods->db_command(&mysql, code, command.data() + 1, command.size() - 1, 1, nullptr) == 0;
}

#else

void HookedHandle::install_hook() {}

bool HookedHandle::is_hooked() const { return false; }

bool HookedHandle::send(std::string_view /*command*/) { return false; }

#endif

}  // namespace flextx::rm::mysql
