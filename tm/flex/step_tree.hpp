// Who is who in a plan: its tree, and which steps stand in for which.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "tm/flex/definition.hpp"

namespace flextx::tm::flex {

// A step's index in its definition. The plan itself, the root of the tree, comes after the last.
using Node = std::size_t;
using Nodes = std::vector<Node>;

class StepTree {
 public:
  static constexpr std::size_t deepest_nesting = 1000;

  // Checks each step by itself, and its place in the tree. Throws Fault. The definition must outlive this.
  explicit StepTree(const Definition& definition);

  Node root() const { return steps_.size(); }
  const std::string& name(Node step) const { return steps_[step].name; }
  std::optional<Node> find(std::string_view name) const;
  // Throws Fault with the nearest name.
  Node require(std::string_view name, Place place) const;
  [[noreturn]] void fail(Place place, const std::string& problem) const;

  Node parent(Node step) const { return entries_[step].parent; }
  const Nodes& children(Node node) const { return entries_[node].children; }
  bool is_group(Node node) const { return !children(node).empty(); }
  bool is_within(Node node, Node group) const;

  // The step that a contingent one stands in for, or the step itself.
  Node primary(Node step) const { return entries_[step].primary; }
  // What a step's name stands for: the step and then, for a primary one, its contingent steps in order.
  const Nodes& with_contingents(Node step) const { return entries_[step].with_contingents; }
  // The steps that do the work of a step and of its contingent steps.
  Nodes leaves(Node step) const;

 private:
  struct Entry {
    Node parent;
    Node primary;
    Nodes children;
    Nodes with_contingents;
  };

  void index_names();
  void link_contingents();
  void link_parents();
  void check_depth(Node step) const;
  void check_group(Node group) const;
  void check_signal(Node leaf) const;
  void check_leaf(Node leaf) const;
  void check_numbers(Node step) const;

  const std::vector<StepDefinition>& steps_;
  std::unordered_map<std::string_view, Node> by_name_;
  std::vector<Entry> entries_;
};

}  // namespace flextx::tm::flex
