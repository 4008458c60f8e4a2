#include "tm/log/captions.hpp"

namespace flextx::tm {

Caption Captions::of(const TransactionId& id, const CommitRecord* record) {
  const auto [origin, is_new] = origins_.try_emplace(id.incarnation);
  try {
    if (is_new)
      origin->second = id.incarnation == log_.incarnation() ? log_.origin() : log_.origin_of(id.incarnation);
  } catch (const std::runtime_error&) {  // Ignored: whoever needs the log reports it.
  }
  if (record == nullptr) return {.origin = origin->second};
  return {record->label, record->key, origin->second};
}

Caption Captions::look_up(const TransactionId& id) {
  try {
    for (const CommitRecord& record : log_.read(id.incarnation)) {
      if (record.sequence == id.sequence) return of(id, &record);
    }
  } catch (const std::runtime_error&) {  // Ignored: whoever needs the log reports it.
  }
  return of(id, nullptr);
}

}  // namespace flextx::tm
