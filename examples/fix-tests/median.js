module.exports = (numbers) => [...numbers].sort()[Math.floor(numbers.length / 2)];
