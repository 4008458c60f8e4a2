#include "tx_api/config/urls.hpp"

#include <algorithm>
#include <array>
#include <boost/algorithm/string/case_conv.hpp>
#include <boost/algorithm/string/predicate.hpp>
#include <boost/algorithm/string/replace.hpp>
#include <map>
#include <vector>

#include "base/text.hpp"
#include "rm_adapters/common/number.hpp"
#include "rm_adapters/common/url.hpp"

namespace flextx::api {
namespace {

using Spellings = std::initializer_list<std::pair<std::string_view, std::string_view>>;

std::string lower(std::string_view text) {
  return boost::to_lower_copy(std::string(text), std::locale::classic());
}

// Without regard to letter case, - and _.
std::string folded(std::string_view word) {
  std::string letters = lower(word);
  std::erase_if(letters, [](char c) { return c == '-' || c == '_'; });
  return letters;
}

// Empty if it is none of them.
std::string respell(std::string_view word, Spellings spellings) {
  const auto* const found =
      std::ranges::find(spellings, folded(word), [](const auto& one) { return one.first; });
  return found == spellings.end() ? "" : std::string(found->second);
}

// The five modes that both engines have, in libpq's words.
std::string tls_mode(std::string_view value) {
  if (boost::icontains(value, "rejectUnauthorized"))
    return boost::icontains(value, "false") ? "require" : "verify-full";
  return respell(value, {{"disable", "disable"},
                         {"disabled", "disable"},
                         {"false", "disable"},
                         {"0", "disable"},
                         {"prefer", "prefer"},
                         {"preferred", "prefer"},
                         {"require", "require"},
                         {"required", "require"},
                         {"true", "require"},
                         {"1", "require"},
                         {"noverify", "require"},
                         {"skipverify", "require"},
                         {"trust", "require"},
                         {"acceptinvalidcerts", "require"},
                         {"verifyca", "verify-ca"},
                         {"verifyfull", "verify-full"},
                         {"verifyidentity", "verify-full"},
                         {"strict", "verify-full"}});
}

// They tune another client. To drop one in silence could change what the user relies on.
bool is_for_other_client(std::string_view option) {
  constexpr std::array names{"allowpublickeyretrieval",
                             "autoreconnect",
                             "characterencoding",
                             "connectionlimit",
                             "connectiontimezone",
                             "encoding",
                             "loc",
                             "parsetime",
                             "pgbouncer",
                             "pool",
                             "poolmaxconns",
                             "pooltimeout",
                             "preparethreshold",
                             "reconnect",
                             "rewritebatchedinserts",
                             "rewritebatchedstatements",
                             "servertimezone",
                             "sockettimeout",
                             "sslfactory",
                             "supa",
                             "timezone",
                             "useunicode"};
  return std::ranges::count(names, folded(option)) > 0;
}

std::string without_password(std::string url) {
  if (const std::size_t option = url.find("password="); option != std::string::npos)
    url.replace(option, url.find('&', option) - option, "password=PASSWORD");
  const std::size_t colon = url.find(':', url.find("//"));
  if (const std::size_t at = url.rfind('@'); at != std::string::npos && colon < at)
    url.replace(colon, at - colon, ":PASSWORD");
  return url;
}

class Rewriter {
 public:
  Rewriter(std::string scheme, std::string_view rest, bool is_jdbc)
      : scheme_(std::move(scheme)), place_(rest.substr(0, rest.find('?'))), is_jdbc_(is_jdbc) {
    for (rest.remove_prefix(place_.size()); !rest.empty();) {
      const std::string_view option = rest.substr(1, rest.find('&', 1) - 1);
      rest.remove_prefix(option.size() + 1);
      const std::size_t equals = std::min(option.find('='), option.size());
      if (!option.empty())
        take(option.substr(0, equals), std::string(option.substr(std::min(equals + 1, option.size()))));
    }
  }

  std::string finish() && {
    add_tls_mode();
    add_credentials();
    const std::string url =
        scheme_ + ":" + place_ + (options_.empty() ? "" : "?") + base::join(options_, "&");
    if (unknown_.empty()) return url;
    rm::bad_url("the URL has options of another client (" + base::join(unknown_) + "); write " +
                without_password(url) + ", and put any session settings in on_connect");
  }

 private:
  bool is_postgres() const { return scheme_.starts_with("postgres"); }
  void add(const std::string& name, const std::string& value) { options_.push_back(name + "=" + value); }

  void take(std::string_view name, const std::string& value) {
    const std::string word = folded(name);
    if (scheme_ == "sqlite") return add(lower(name), lower(value));
    if (is_for_other_client(name)) return void(unknown_.emplace_back(name));
    if (word == "sslmode" || word == "sslaccept") return take_mode(name, value, mode_);
    if (word == "ssl" || word == "usessl" || word == "tls") return take_switch(word, value);
    is_postgres() ? take_for_postgres(name, value) : take_for_mysql(name, value);
  }

  static void take_mode(std::string_view name, const std::string& value, std::string& mode) {
    mode = lower(value) == "allow" ? "allow" : tls_mode(value);
    if (mode.empty()) {
      rm::bad_url("the URL's option " + std::string(name) + " is '" + base::shorten(value, 40) +
                  "'; use one of DISABLED, PREFERRED, REQUIRED, VERIFY_CA, VERIFY_IDENTITY");
    }
  }

  // For pgJDBC's ssl and Go's tls, "true" also has the certificate checked.
  void take_switch(const std::string& name, const std::string& value) {
    take_mode(name, value.empty() ? "true" : value, implied_mode_);
    const bool is_on = value.empty() || lower(value) == "true";
    if (is_on && (name == "tls" || (is_jdbc_ && is_postgres()))) implied_mode_ = "verify-full";
  }

  void take_for_postgres(std::string_view name, const std::string& value) {
    const std::string word = folded(name);
    if (word == "currentschema" || word == "schema" || word == "searchpath")
      return add("options", "-csearch_path%3D" + value);
    if (word == "targetservertype" && (lower(value) == "primary" || lower(value) == "master"))
      return add("target_session_attrs", "read-write");
    const std::string known = respell(name, {{"applicationname", "application_name"},
                                             {"connecttimeout", "connect_timeout"},
                                             {"sslca", "sslrootcert"},
                                             {"username", "user"}});
    add(known.empty() ? lower(name) : known, value);
  }

  void take_for_mysql(std::string_view name, const std::string& value) {
    const std::string word = folded(name);
    if (word == "user" || word == "username" || word == "password") {
      (word == "password" ? password_ : user_) = value;
    } else if (word == "connecttimeout" && !boost::contains(name, "_")) {
      // Connector/J and Node's drivers count in milliseconds.
      const auto milliseconds = rm::parse_number<std::uint32_t>(value);
      add("connect_timeout",
          std::to_string(milliseconds) == value ? std::to_string((milliseconds + 999ULL) / 1000) : value);
    } else {
      const std::string known = respell(name, {{"sslca", "ssl-ca"},
                                               {"sslrootcert", "ssl-ca"},
                                               {"sslcert", "ssl-cert"},
                                               {"sslkey", "ssl-key"},
                                               {"unixsocket", "socket"},
                                               {"socketpath", "socket"}});
      add(known.empty() ? lower(name) : known, value);
    }
  }

  void add_tls_mode() {
    const std::string& mode = mode_.empty() ? implied_mode_ : mode_;
    if (mode.empty()) return;
    if (is_postgres()) return add("sslmode", mode);
    // A switch beside a CA means what the CA alone does, and must not weaken that.
    const auto is_ca = [](const std::string& option) { return option.starts_with("ssl-ca="); };
    if (mode_.empty() && mode == "require" && std::ranges::any_of(options_, is_ca)) return;
    add("ssl-mode", respell(mode, {{"disable", "DISABLED"},
                                   {"allow", "PREFERRED"},
                                   {"prefer", "PREFERRED"},
                                   {"require", "REQUIRED"},
                                   {"verifyca", "VERIFY_CA"},
                                   {"verifyfull", "VERIFY_IDENTITY"}}));
  }

  void add_credentials() {
    if (!user_ && !password_) return;
    const std::size_t at = place_.find('@');
    const bool has_user = at != std::string::npos;
    if (!place_.starts_with("//") || (has_user && (user_ || place_.find(':') < at)))
      rm::bad_url(
          "the URL has a user or a password both before its host and as an option; keep one of the two");

    std::string credentials;
    const auto append = [&](std::string_view part) {
      for (const char c : part) credentials += c == '%' ? "%" : rm::percent_encode({&c, 1});
    };
    append(user_.value_or(""));
    if (password_) credentials += ':';
    append(password_.value_or(""));
    has_user ? place_.insert(at, credentials) : place_.insert(2, credentials + "@");
  }

  std::string scheme_;
  std::string place_;  // between the scheme's colon and the options
  bool is_jdbc_;
  std::vector<std::string> options_;
  std::vector<std::string> unknown_;
  std::string mode_;
  std::string implied_mode_;  // by a switch such as ssl=true
  std::optional<std::string> user_;
  std::optional<std::string> password_;
};

// Go's driver writes user:password@tcp(host:3306)/database.
[[noreturn]] void refuse_go_form(std::string_view written) {
  const std::size_t scheme_end = written.find("://");
  const bool has_scheme = scheme_end < written.find('@') && written.substr(0, scheme_end) == "mysql";
  std::string url(written.substr(has_scheme ? scheme_end + 3 : 0));
  boost::replace_last(url, "@tcp(", "@");
  boost::replace_last(url, ")/", "/");
  rm::bad_url("the URL is in the form of Go's driver; write " + without_password("mysql://" + url));
}

}  // namespace

std::string to_adapter_url(std::string_view written) {
  std::string_view url = written.substr(std::min(written.find_first_not_of(" \t\r\n"), written.size()));
  if (boost::contains(url, "@tcp(") && boost::contains(url, ")/")) refuse_go_form(url);
  const bool is_jdbc = boost::istarts_with(url, "jdbc:");
  if (is_jdbc) url.remove_prefix(std::string_view("jdbc:").size());
  const std::string_view full_scheme = url.substr(0, url.find(':'));
  const std::string_view dialect =
      full_scheme.substr(0, full_scheme.find('+'));  // SQLAlchemy adds its driver
  const std::string scheme = respell(dialect, {{"postgresql", "postgresql"},
                                               {"postgres", "postgres"},
                                               {"pgsql", "postgresql"},
                                               {"postgis", "postgresql"},
                                               {"mysql", "mysql"},
                                               {"mysql2", "mysql"},
                                               {"trilogy", "mysql"},
                                               {"mariadb", "mariadb"},
                                               {"sqlite", "sqlite"},
                                               {"sqlite3", "sqlite"}});
  if (scheme.empty() || full_scheme.size() == url.size()) return std::string(written);
  std::string_view rest = url.substr(full_scheme.size() + 1);
  // SQLAlchemy's three slashes begin a relative path.
  if (scheme == "sqlite" && dialect != full_scheme && rest.starts_with("///")) rest.remove_prefix(3);
  if (scheme == "sqlite" && is_jdbc && rest.starts_with("file:")) rest.remove_prefix(5);
  if (scheme != "sqlite") rest = rest.substr(0, rest.find_last_not_of(" \t\r\n") + 1);
  return Rewriter(scheme, rest, is_jdbc).finish();
}

bool has_password(std::string_view url) {
  const std::size_t start = url.find("://");
  const std::string_view rest = start == std::string_view::npos ? "" : url.substr(start + 3);
  const std::string_view authority = rest.substr(0, rest.find_first_of("/?"));
  return (boost::contains(authority, "@") && authority.find(':') < authority.find('@')) ||
         url.starts_with("password=") ||
         std::ranges::any_of(std::array{"?password=", "&password=", " password="},
                             [&](const char* one) { return boost::contains(url, one); });
}

}  // namespace flextx::api
