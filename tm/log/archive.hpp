// Writes and reads a structure from one list of its fields, so that the two directions cannot differ. A
// structure takes part through an overload of fields(archive, structure), found in the archive's namespace.
//
// The SQL types of the values follow the last field, where release 1.0 does not look. The version is raised
// only if one of them must not be overlooked, or if the archive is extended by fields that 1.0 lacks.
#pragma once

#include <bit>
#include <chrono>
#include <flextx/value.hpp>
#include <optional>
#include <string>
#include <vector>

#include "base/bytes.hpp"
#include "sql/sql_type.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::tm::codec {

template <class T>
concept Whole = std::integral<T> || std::is_enum_v<T>;

// Lets fields() take a structure that is const when it is written and not when it is read.
template <class T, class Structure>
concept Is = std::same_as<std::remove_const_t<T>, Structure>;

inline constexpr std::uint8_t archive_version = 1;
inline constexpr std::uint8_t typed_archive_version = 2;
inline constexpr std::uint8_t extended_archive_version = 3;

inline constexpr std::size_t list_alternative = 5;  // after those of Value::Variant
inline constexpr int deepest_list = 3;

class Writer {
 public:
  enum class Types {
    binding,   // whoever reads the values may bind them
    advisory,  // it only reports them
    omitted,   // equal values give equal bytes
  };

  explicit Writer(Types types = Types::binding) : purpose_(types) { out_.u8(archive_version); }

  // Before the first field.
  Writer& extend_if(bool is_needed) {
    is_extended_ = is_needed;
    return *this;
  }
  bool is_extended() const { return is_extended_; }

  template <class... Fields>
  Writer& operator()(const Fields&... all) {
    (put(all), ...);
    return *this;
  }
  std::string take() {
    std::string bytes = out_.take();
    if (has_types_ && purpose_ != Types::omitted) bytes += types_.bytes();
    if (needs_types_ && purpose_ == Types::binding) bytes.front() = typed_archive_version;
    if (is_extended_) bytes.front() = extended_archive_version;
    return bytes;
  }

 private:
  template <Whole T>
  void put(T number) {
    out_.varint(static_cast<std::uint64_t>(number));
  }
  void put(double real) { out_.u64(std::bit_cast<std::uint64_t>(real)); }
  void put(std::chrono::milliseconds duration) { put(duration.count()); }
  void put(std::chrono::sys_time<std::chrono::milliseconds> moment) { put(moment.time_since_epoch()); }
  void put(const Uuid& uuid) { out_.raw(to_bytes(uuid)); }
  void put(std::nullptr_t) {}
  void put(const std::string& text) { out_.varint(text.size()).raw(text); }
  void put(const Blob& blob) {
    out_.varint(blob.size()).raw({reinterpret_cast<const char*>(blob.data()), blob.size()});
  }
  void put(const Value& value) {
    if (sql::is_list(value)) return put_list(value);
    put(value.variant().index());
    std::visit([this](const auto& held) { this->put(held); }, value.variant());
    const sql::SqlType type = sql::type_of(value);
    types_.u8(static_cast<std::uint8_t>(type));
    if (sql::has_annex(type)) types_.counted(sql::annex_of(value));
    has_types_ |= type != sql::SqlType::plain;
    needs_types_ |= sql::needs_its_type(value);
  }
  void put_list(const Value& list) {
    if (++lists_open_ > deepest_list) throw Error("a list in a list cannot be kept in the log");
    (*this)(list_alternative, sql::items_of(list));
    --lists_open_;
    needs_types_ = true;
  }
  template <class T, class Order>
  void put(const std::map<std::string, T, Order>& values) {
    put(values.size());
    for (const auto& [name, value] : values) (*this)(name, value);
  }
  template <class T>
  void put(const std::optional<T>& maybe) {
    put(maybe.has_value());
    if (maybe) put(*maybe);
  }
  template <class T>
  void put(const std::vector<T>& list) {
    put(list.size());
    for (const T& item : list) put(item);
  }
  template <class T>
    requires std::is_aggregate_v<T>
  void put(const T& structure) {
    fields(*this, structure);
  }

  Types purpose_;
  base::Encoder out_;
  base::Encoder types_;
  bool has_types_ = false;
  bool needs_types_ = false;
  bool is_extended_ = false;
  int lists_open_ = 0;
};

class Reader {
 public:
  explicit Reader(std::string_view bytes) : in_(bytes), version_(in_.u8()) {
    if (version_ < archive_version || version_ > extended_archive_version)
      throw base::Malformed("it was written by a newer flextx");
  }

  // Reads a whole archive that may hold values. Only a first reading tells where their types begin.
  template <class... Fields>
  static void read_with_types(std::string_view bytes, Fields&... all) {
    Reader first(bytes);
    first(all...);
    if (first.in_.done()) return;
    Reader second(bytes);
    second.types_ = first.in_;
    ((all = Fields()), ...);
    second(all...);
  }

  template <class... Fields>
  void operator()(Fields&... all) {
    (get(all), ...);
  }

  bool done() const { return in_.done(); }
  bool is_extended() const { return version_ == extended_archive_version; }

 private:
  std::string_view counted() { return in_.raw(in_.varint()); }
  template <class T>
  T next() {
    T value{};
    get(value);
    return value;
  }

  template <Whole T>
  void get(T& number) {
    number = static_cast<T>(in_.varint());
  }
  void get(double& real) { real = std::bit_cast<double>(in_.u64()); }
  void get(std::chrono::milliseconds& duration) {
    duration = std::chrono::milliseconds(next<std::int64_t>());
  }
  void get(std::chrono::sys_time<std::chrono::milliseconds>& moment) {
    moment = std::chrono::sys_time<std::chrono::milliseconds>(next<std::chrono::milliseconds>());
  }
  void get(Uuid& uuid) { uuid = uuid_from_bytes(in_.raw(uuid.size())); }
  void get(std::string& text) { text = counted(); }
  void get(Blob& blob) {
    const std::string_view bytes = counted();
    const auto* const begin = reinterpret_cast<const std::byte*>(bytes.data());
    blob.assign(begin, begin + bytes.size());
  }
  void get(Value& value) {
    switch (in_.varint()) {
      case 0: value = nullptr; break;
      case 1: value = next<std::int64_t>(); break;
      case 2: value = next<double>(); break;
      case 3: value = next<std::string>(); break;
      case 4: value = next<Blob>(); break;
      case list_alternative: return get_list(value);
      default: throw base::Malformed("it holds a value of an unknown type");
    }
    if (!types_) return;
    const auto type = static_cast<sql::SqlType>(types_->u8());
    if (!sql::can_have_type(value, type)) throw base::Malformed("it holds a value of an unknown type");
    value = sql::with_type(
        std::move(value), type,
        sql::has_annex(type) ? std::make_shared<const std::string>(types_->counted()) : nullptr);
  }
  void get_list(Value& list) {
    if (++lists_open_ > deepest_list) throw base::Malformed("its lists are nested too deep");
    list = List(next<std::vector<Value>>());
    --lists_open_;
  }
  template <class T, class Order>
  void get(std::map<std::string, T, Order>& values) {
    for (std::uint64_t count = in_.varint(); count > 0; --count) get(values[next<std::string>()]);
  }
  template <class T>
  void get(std::optional<T>& maybe) {
    if (next<bool>()) maybe = next<T>();
  }
  template <class T>
  void get(std::vector<T>& list) {
    for (std::uint64_t count = in_.varint(); count > 0; --count) get(list.emplace_back());
  }
  template <class T>
    requires std::is_aggregate_v<T>
  void get(T& structure) {
    fields(*this, structure);
  }

  base::Decoder in_;
  std::uint8_t version_;
  std::optional<base::Decoder> types_;
  int lists_open_ = 0;
};

}  // namespace flextx::tm::codec
