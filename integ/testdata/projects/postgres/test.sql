do $$
begin
    assert (select count(*) from visits) = 1, 'the row of the step seed should be there exactly once';
    assert answer() = 42, 'the answer is wrong';
end
$$;
