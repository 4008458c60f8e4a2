#include "tm/engine/admin/log_image.hpp"

#include "tm/log/format.hpp"
#include "tm/log/log_database.hpp"
#include "tm/plans/admission.hpp"
#include "tm/plans/codec.hpp"
#include "tm/plans/signals.hpp"

namespace flextx::tm::admin {
namespace {

constexpr std::uint8_t image_version = 1;
// Which resource has the keys, and the operators' history. The
// definitions of added resources would lead to the original's databases.
constexpr std::array lasting_notes{"keys", "act"};

// A marker's key names its log. Those of the unfinished plans are given to the new log, and the rest are
// spent.
void renew_markers(Coordinator& coordinator, const LogImage& image, Resource& resource) {
  const std::shared_ptr<RmConnection> connection = resource.borrow(Resource::Pool::coordinator);
  connection->open();
  xa::Markers& markers = connection->database().markers();
  std::vector<std::string> spent;
  for (std::string& key : markers.list(image.marker_prefix)) {
    const std::string rest = key.substr(image.marker_prefix.size());
    const auto plan = parse_transaction_id(rest.substr(0, rest.find('.', rest.find('.') + 1)));
    if (plan && image.plans.contains(*plan)) {
      if (coordinator.marker_key(rest) == key) continue;
      LocalTransaction change(*connection, coordinator.new_id());
      markers.add(coordinator.marker_key(rest), markers.confirm(key));
      change.commit();
    }
    spent.push_back(std::move(key));
  }
  constexpr std::size_t at_once = 500;
  for (std::size_t i = 0; i < spent.size(); i += at_once)
    markers.erase(std::span(spent).subspan(i, std::min(at_once, spent.size() - i)));
}

}  // namespace

LogImage LogImage::take(Coordinator& coordinator, StoredPlans plans, PlanStore::Claims claims) {
  LogImage image{coordinator.marker_prefix, std::move(plans), std::move(claims)};
  for (const char* const kind : lasting_notes) {
    for (auto& [name, bytes] : coordinator.log.notes(kind, "")) image.notes[{kind, name}] = std::move(bytes);
  }
  image.heuristics = coordinator.log.heuristics();
  return image;
}

std::string LogImage::encode() const {
  base::Encoder out;
  out.u8(image_version).counted(marker_prefix).u64(plans.size());
  for (const auto& [id, slots] : plans) {
    out.raw(to_bytes(id.incarnation)).u64(id.sequence).u64(slots.size());
    for (const auto& [number, bytes] : slots) out.u32(number).counted(bytes);
  }
  out.u64(claims.size());
  for (const auto& [key, claim] : claims) out.counted(format::claim_file({}, key, claim));
  out.u64(notes.size());
  for (const auto& [place, bytes] : notes) out.counted(place.first).counted(place.second).counted(bytes);
  out.u64(heuristics.size());
  for (const Heuristic& one : heuristics) out.counted(one.name()).counted(format::heuristic_file({}, one));
  return out.take();
}

LogImage LogImage::decode(std::string_view bytes) {
  base::Decoder in(bytes);
  if (in.u8() != image_version) throw base::Malformed("it was written by a newer flextx");
  LogImage image{std::string(in.counted())};
  const auto repeat = [&in](const auto& read_one) {
    for (std::uint64_t left = in.u64(); left > 0; --left) read_one();
  };
  repeat([&] {
    Slots& slots = image.plans[{uuid_from_bytes(in.raw(Uuid::static_size())), in.u64()}];
    repeat([&] {
      const std::uint32_t number = in.u32();
      slots[number] = in.counted();
    });
  });
  repeat([&] { image.claims.insert(format::read_claim_file(in.counted())); });
  repeat([&] {
    const std::pair<std::string, std::string> place{std::string(in.counted()), std::string(in.counted())};
    // They become a file's name.
    const bool is_known = place.first == signal_note || std::ranges::count(lasting_notes, place.first) > 0;
    if (!is_known || place.second.find('/') != std::string::npos)
      throw base::Malformed("it has a note that flextx did not make");
    image.notes[place] = in.counted();
  });
  repeat([&] {
    const std::string_view name = in.counted();
    image.heuristics.push_back(format::salvage_heuristic(name, in.counted()));
  });
  return image;
}

// The plans come last, so that none can go on without its markers and its key.
void LogImage::put_into(Coordinator& coordinator, std::span<const std::string> restored) const {
  for (const std::string& resource : restored) renew_markers(coordinator, *this, *coordinator.find(resource));
  DecisionLog& log = coordinator.log;
  log.plans().restore_claims(claims);
  for (const auto& [place, bytes] : notes) log.put_note(place.first, place.second, bytes);
  for (const Heuristic& heuristic : heuristics) log.record(heuristic);
  std::map<std::shared_ptr<Journal>, Journal::Position> written;
  for (const auto& [id, slots] : plans) {
    using Kind = PlanStore::JournalKind;
    const auto journal =
        log.plans().journal(has_code(codec::read_plan(slots).definition) ? Kind::code : Kind::sql);
    written[journal] = journal->put(id, slots);
  }
  for (const auto& [journal, position] : written) journal->sync(position);
}

}  // namespace flextx::tm::admin
