// The built-in adapters, as flextx finds them by URL and as any other transaction manager sees them.
#include "tx_api/drivers.hpp"

#include <flextx/flextx.h>

#include "rm_adapters/adapters.hpp"
#include "tx_api/diagnostics.hpp"

namespace flextx::api {
namespace {

struct Scheme {
  std::string_view start;  // of a URL
  const rm::Adapter& adapter;
  const xa_switch_t& entries;
};

constexpr std::array schemes{
    Scheme{"postgresql://", rm::postgres_adapter, flextx_postgres_switch},
    Scheme{"postgres://", rm::postgres_adapter, flextx_postgres_switch},
    Scheme{"mysql:", rm::mysql_adapter, flextx_mysql_switch},
    Scheme{"mariadb:", rm::mysql_adapter, flextx_mysql_switch},
    Scheme{"sqlite:", rm::sqlite_adapter, flextx_sqlite_switch},
};

void report_notice(const std::string& resource, const rm::Notice& notice) {
  report({notice.level == rm::Notice::Level::warning ? base::Severity::warning : base::Severity::info,
          "notice", resource.empty() ? notice.text : resource + ": " + notice.text, "", resource});
}

// Under another transaction manager the resource has no name.
void report_unnamed(const rm::Notice& notice) { report_notice("", notice); }

}  // namespace

std::optional<xa::Driver> driver_for(const std::string& resource, std::string_view url) {
  const std::size_t equals = url.find('=');
  // libpq also takes keywords, as in "host=db dbname=orders".
  if (equals != std::string_view::npos && equals == url.find_first_not_of("abcdefghijklmnopqrstuvwxyz_ "))
    url = "postgresql://";
  for (const auto& [start, adapter, entries] : schemes) {
    if (url.starts_with(start))
      return rm::make_driver(adapter, entries, std::bind_front(report_notice, resource));
  }
  return std::nullopt;
}

}  // namespace flextx::api

namespace rm = flextx::rm;
using flextx::api::report_unnamed;

constinit xa_switch_t flextx_postgres_switch = rm::make_switch<rm::postgres_adapter, report_unnamed>();
constinit xa_switch_t flextx_mysql_switch = rm::make_switch<rm::mysql_adapter, report_unnamed>();
constinit xa_switch_t flextx_sqlite_switch = rm::make_switch<rm::sqlite_adapter, report_unnamed>();

PGconn* flextx_postgres_rm(int rmid) {
  return static_cast<PGconn*>(rm::native_handle(rm::postgres_adapter, rmid));
}
MYSQL* flextx_mysql_rm(int rmid) { return static_cast<MYSQL*>(rm::native_handle(rm::mysql_adapter, rmid)); }
sqlite3* flextx_sqlite_rm(int rmid) {
  return static_cast<sqlite3*>(rm::native_handle(rm::sqlite_adapter, rmid));
}
