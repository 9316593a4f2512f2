const assert = require("node:assert");
const test = require("node:test");
const semver = require("semver");
const { answer } = require("../dist/answer");

test("the answer", () => assert.strictEqual(answer(), semver.major("42.0.0")));
