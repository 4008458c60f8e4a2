// Values on their way to the server and back.
#pragma once

#include <libpq-fe.h>

#include <flextx/value.hpp>
#include <vector>

#include "xa/placeholders.hpp"

namespace flextx::rm::postgres {

// A statement's parameters as libpq takes them. They must outlive this. Throws xa::Failure.
class Bindings {
 public:
  Bindings(const xa::Placeholders& statement, const Parameters& parameters);
  Bindings(const Bindings&) = delete;
  Bindings& operator=(const Bindings&) = delete;

  int count() const { return static_cast<int>(types.size()); }

  std::vector<Oid> types;
  std::vector<const char*> values;
  std::vector<int> lengths;
  std::vector<int> formats;

 private:
  void bind(std::nullptr_t);
  void bind(std::int64_t integer);
  void bind(double real);
  void bind(const Blob& blob);
  void bind(const std::string& text);
  void add_number(Oid type, std::uint64_t bits);
  void add(Oid type, const char* value, std::size_t size);

  std::vector<std::uint64_t> numbers_;
};

Result read_result(PGresult* result);

}  // namespace flextx::rm::postgres
