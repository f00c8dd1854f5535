#!/usr/bin/env escript
%%! +S 1 +sbwt none +sbwtdcpu none +sbwtdio none
%% Erlang's own verdict on terms.
%%
%% Each input line is `HEX EXPRESSION'. The output line says whether binary_to_term of the bytes is
%% exactly the expression's value, and then has what term_to_binary makes of that value: with
%% Latin-1 atoms, with UTF-8 atoms, with floats as text, and compressed.
-mode(compile).

main(_) ->
    case io:get_line("") of
        eof ->
            ok;
        Line ->
            [Hex, Text] = string:split(string:trim(Line), " "),
            Value = value(Text),
            Same = (catch binary_to_term(binary:decode_hex(list_to_binary(Hex)))) =:= Value,
            Forms = [[{minor_version, 1}], [{minor_version, 2}], [{minor_version, 0}], [compressed]],
            Written = [[" ", binary:encode_hex(term_to_binary(Value, Form))] || Form <- Forms],
            io:format("~s~s~n", [Same, Written]),
            main([])
    end.

value(Text) ->
    {ok, Tokens, _} = erl_scan:string(Text ++ "."),
    {ok, Value} = erl_parse:parse_term(Tokens),
    Value.
