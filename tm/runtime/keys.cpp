#include "tm/runtime/keys.hpp"

#include <openssl/sha.h>

#include <algorithm>
#include <boost/algorithm/hex.hpp>

#include "tm/log/log_database.hpp"

namespace flextx::tm {
namespace {

constexpr std::string_view keys_note = "keys";
constexpr base::Duration pause_after_conflict(10);
constexpr base::Duration time_between_key_sweeps = std::chrono::seconds(30);

// A key is the user's text, and the row's id goes into SQL as it is.
std::string digest_of(std::string_view key) {
  std::array<unsigned char, SHA256_DIGEST_LENGTH> digest{};
  SHA256(reinterpret_cast<const unsigned char*>(key.data()), key.size(), digest.data());
  return boost::algorithm::hex_lower(std::string(digest.begin(), digest.end()));
}

std::int64_t in_seconds(base::Moment moment) {
  return std::chrono::floor<std::chrono::seconds>(moment.time_since_epoch()).count();
}

}  // namespace

Resource& Keys::resource() {
  if (resource_ == nullptr) {
    const std::lock_guard lock(choosing_);
    if (resource_ == nullptr) resource_ = &choose_resource();
  }
  return *resource_;
}

// The log remembers the choice, or a change in the order of the resources would lose every key in silence.
Resource& Keys::choose_resource() {
  const std::vector<std::reference_wrapper<Resource>> all = with_.resources.configured();
  const auto preferred = std::ranges::find_if(
      all, [](const Resource& one) { return one.settings().holds_keys != ResourceSettings::HoldsKeys::no; });
  if (preferred == all.end())
    throw std::runtime_error("keys need a resource that has a url and does not use the logical log; add one");
  Resource& chosen = *preferred;
  const auto remembered = [this] { return with_.notes.notes(keys_note, "resource")["resource"]; };
  if (chosen.settings().holds_keys == ResourceSettings::HoldsKeys::by_choice) {
    if (const std::string earlier = remembered(); earlier != chosen.name()) {
      require_no_keys_in(earlier);
      with_.notes.put_note(keys_note, "resource", chosen.name());
    }
    return chosen;
  }
  if (with_.notes.add_note(keys_note, "resource", chosen.name())) return chosen;
  const std::string name = remembered();
  Resource* const earlier = with_.resources.find(name);
  if (earlier == nullptr || !earlier->family() || earlier->is_logical()) {
    throw std::runtime_error("the keys are kept in '" + name +
                             "', which is gone or cannot hold them now; put it back, or set keys.resource to "
                             "begin anew without them");
  }
  return *earlier;
}

void Keys::require_no_keys_in(const std::string& name) {
  Resource* const earlier = with_.resources.find(name);
  if (earlier == nullptr || !earlier->family()) return;
  const std::shared_ptr<RmConnection> connection = earlier->borrow(Resource::Pool::coordinator);
  with_.resources.within_server_wait(*connection, [&] {
    xa::KeyTable& table = connection->database().keys();
    table.require_table();
    if (!table.has_unexpired(with_.manager + "/", in_seconds(with_.clock.moment()))) return;
    throw std::runtime_error(
        "keys.resource has changed, but '" + name +
        "' still has keys, which would be forgotten; move the rows of flextx_keys, or change it back");
  });
}

std::string Keys::id_of(std::string_view key) const { return with_.manager + "/" + digest_of(key); }

KeyState Keys::read(RmConnection& connection, const std::string& id) {
  KeyState key{.resource = &resource(), .id = id, .read_at = with_.clock.now()};
  std::optional<xa::KeyTable::Row> row;
  with_.resources.within_server_wait(connection, [&] {
    if (!has_table_) connection.database().keys().require_table();
    row = connection.database().keys().find(id);
  });
  has_table_ = true;
  if (!row) return key;
  key.last_writer = std::move(row->writer);
  if (!row->is_committed) return key;
  // The commit may be visible before it is on the disk or a standby.
  LocalTransaction confirmation(connection, with_.new_id());
  if (!connection.database().keys().confirm(id))
    throw xa::Failure(xa::Code::rb_transient, "the key's row has changed while it was read");
  confirmation.commit();
  key.is_committed = true;
  return key;
}

// `work` gets a connection, and returns an optional that is empty to be called again.
template <class Work>
auto Keys::despite_conflicts(Work work) {
  Resource& holder = resource();
  sweep_if_due();
  for (const base::Instant deadline = with_.clock.now() + with_.lock_wait;;
       with_.clock.sleep(pause_after_conflict)) {
    try {
      if (auto result = work(*holder.borrow(Resource::Pool::application))) return *std::move(result);
      throw xa::Failure(xa::Code::rb_transient, "others keep writing the key's row");
    } catch (const xa::Failure& failure) {
      if (xa::is_conflict(failure.code()) && with_.clock.now() < deadline) continue;
      has_table_ = false;
      throw with_name(holder.name(), failure);
    }
  }
}

KeyState Keys::look_up(std::string_view key) {
  KeyState state = despite_conflicts(
      [&](RmConnection& connection) { return std::optional(read(connection, id_of(key))); });
  state.text = key;
  return state;
}

std::optional<KeyState> Keys::look_up_if_committed(std::string_view key) try {
  const std::string id = id_of(key);
  KeyState state = despite_conflicts([&](RmConnection& connection) -> std::optional<KeyState> {
    KeyState found = read(connection, id);
    if (found.is_committed) return found;
    // A twin may have committed in another database, and still be prepared here. This write waits for it, and
    // is rolled back.
    const TransactionId own = with_.new_id();
    const LocalTransaction probe(connection, own);
    if (!connection.database().keys().replace(id, found.last_writer, {to_text(own), false, expiry()}))
      return std::nullopt;
    return found;
  });
  state.text = key;
  return state.is_committed ? std::optional(std::move(state)) : std::nullopt;
} catch (const std::runtime_error&) {
  return std::nullopt;
}

std::vector<KeyState> Keys::look_up(std::span<const std::string_view> keys) {
  std::vector<std::string> ids(keys.size());
  std::ranges::transform(keys, ids.begin(), [this](std::string_view key) { return id_of(key); });
  return despite_conflicts([&](RmConnection& connection) {
    const base::Instant now = with_.clock.now();
    std::vector<std::string> present = ids;
    if (has_table_)
      with_.resources.within_server_wait(connection,
                                         [&] { present = connection.database().keys().find_present(ids); });
    std::vector<KeyState> states;
    states.reserve(ids.size());
    for (const std::string& id : ids) {
      const bool has_row = std::ranges::count(present, id) > 0;
      states.push_back(has_row ? read(connection, id)
                               : KeyState{.resource = &resource(), .id = id, .read_at = now});
      states.back().text = keys[states.size() - 1];
    }
    return std::optional(std::move(states));
  });
}

bool Keys::has_committed(std::string_view key) {
  const std::string id = id_of(key);
  return despite_conflicts([&](RmConnection& connection) -> std::optional<bool> {
    const KeyState found = read(connection, id);
    if (found.is_committed) return true;
    const TransactionId own = with_.new_id();
    LocalTransaction fence(connection, own);
    if (!connection.database().keys().replace(id, found.last_writer, {to_text(own), false, expiry()}))
      return std::nullopt;
    fence.commit();
    return false;
  });
}

bool Keys::write(RmConnection& connection, std::span<const KeyState> keys, const TransactionId& transaction) {
  xa::KeyTable& table = connection.database().keys();
  const xa::KeyTable::Row row{to_text(transaction), true, expiry()};
  std::vector<std::string> new_ids;
  for (const KeyState& key : keys) {
    if (key.last_writer.empty()) {
      new_ids.push_back(key.id);
    } else if (!table.replace(key.id, key.last_writer, row)) {
      return false;
    }
  }
  std::ranges::sort(new_ids);  // so that two who add the same rows do not deadlock
  if (!new_ids.empty() && !table.add(new_ids, row)) return false;
  // A row may have come and expired since it was read. The other half allows for the clocks of other hosts.
  if (with_.clock.now() - std::ranges::min(keys, {}, &KeyState::read_at).read_at > with_.retention / 2)
    throw xa::Failure(xa::Code::rb_other, "a transaction with a key must commit within half of keys.keep");
  return true;
}

std::int64_t Keys::expiry() { return in_seconds(with_.clock.moment() + with_.retention); }

void Keys::sweep_if_due() {
  const base::Instant now = with_.clock.now();
  base::Instant due = next_sweep_;
  if (has_table_ && now >= due && next_sweep_.compare_exchange_strong(due, now + time_between_key_sweeps))
    with_.in_background([this] { sweep(); });
}

// A batch at a time, so that the thread is free to stop in between.
void Keys::sweep() try {
  const std::shared_ptr<RmConnection> connection = resource().borrow(Resource::Pool::coordinator);
  bool has_more = false;
  with_.resources.within_server_wait(*connection, [&] {
    has_more = connection->database().keys().erase_expired(in_seconds(with_.clock.moment()));
  });
  if (has_more) with_.in_background([this] { sweep(); });
} catch (const xa::Failure& failure) {
  with_.report({base::Severity::warning, "failure",
                resource().name() + ": expired keys stay for now: " + failure.what(), "", resource().name()});
}

}  // namespace flextx::tm
