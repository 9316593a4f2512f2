const assert = require("node:assert");
const test = require("node:test");
const median = require("../median");

test("sorts by value", () => assert.equal(median([10, 9, 100]), 10));
test("averages the middle two", () => assert.equal(median([1, 2, 3, 4]), 2.5));
